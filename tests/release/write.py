"""Writes a release's record: its saved files with their values, and what its manual shows.

Only that release may run this. With commit e6191cc checked out in RELEASE, from this repository's root:

    PYTHONPATH=RELEASE:docs/examples:tests python -P -m release.write

The files directly in `saved/` are commit 53a2027's. Never write them again.
"""

import json
import sys
from pathlib import Path

import ssfilters as ssf

from . import interface
from .cases import END, FITTED, SAVED, SAVED_AT
from .cases_e6191cc import ONLINE, OTHERS

FOLDER = SAVED / "e6191cc"


def _online(name, case):
    online = case.results().online()
    case.take(online, range(FITTED, SAVED_AT))
    online.notes["case"] = name
    online.save(FOLDER / f"{name}.npz")
    return {"filtered": case.take(online, range(SAVED_AT, END)), **case.outcome(online)}


def _other(name, case):
    case.write(path := FOLDER / f"{name}.npz")
    return case.go_on(case.load(path))


def _write(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    release = Path(ssf.__file__).parents[1]
    if release == SAVED.parents[2]:
        sys.exit("This is the working copy of ssfilters. Put the release first on PYTHONPATH.")
    FOLDER.mkdir(exist_ok=True)
    expected = {name: _online(name, case) for name, case in ONLINE.items()}
    _write(FOLDER / "expected.json", expected | {name: _other(name, case) for name, case in OTHERS.items()})
    _write(interface.LISTING, interface.listing(release))
    _write(interface.PROGRAMS, interface.programs(release))
