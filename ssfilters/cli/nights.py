"""The update of a saved fleet by a file's rows."""

import json
from pathlib import Path
from typing import Any

from ssfilters.cli import files
from ssfilters.cli.inputs import Table
from ssfilters.evaluation.nightly import Fleet
from ssfilters.notices import collecting


def update_fleet(
    fleet: Fleet,
    state: Path,
    table: Table,
    refit: bool,
    force: bool,
    client: Any,
    steps: int,
    alpha: float,
    as_json: bool,
    output: Path | None,
) -> None:
    """Take the rows, save the fleet, write any forecasts, and say what was done."""
    table = table.with_codes(fleet.notes.get("missing", []), fleet.notes.get("real", []))
    frame = table.all_series()
    with collecting():
        night = fleet.update(frame, force=force, client=client)
        again = fleet.refit(frame, None if refit else [], client=client)
    errors = night.errors | again.errors | {name: str(fault.error) for name, fault in table.faults.items()}
    fleet.save(state)
    if output and steps:
        files.write_csv(fleet.get_forecast(steps, frame if fleet.regressors else None, alpha), output)
    fitted = night.fitted + again.fitted
    facts = {
        "added": night.taken,
        "seen": night.seen,
        "fitted": fitted,
        "stale": fleet.stale,
        "waiting": fleet.waiting,
        "errors": errors,
    }
    lines = [
        f"{night.taken} new observations were taken, and {len(fitted)} series were fitted. "
        f"{len(errors)} failed.",
        *(f"{name}: {error}" for name, error in list(errors.items())[:10]),
        str(fleet.summary()),
    ]
    print(json.dumps(facts) if as_json else "\n".join(lines))
