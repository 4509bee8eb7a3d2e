"""What a summary must say of a model's equations."""

from collections.abc import Sequence

import numpy as np

from ssfilters.arrays import Integers
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.model import TREND_STATE
from ssfilters.equations.structure import Structure

_AT_THE_EDGE = 0.999


def notes(
    structure: Structure, fixed: FixedFilter, kinds: Integers, flat: Sequence[str], from_data: Sequence[str]
) -> list[str]:
    """Return them. The data leave the `flat` parameters open, and start the states `from_data`."""
    found, held = [], structure.specification.held
    if lines := sorted({number for name in flat for number in structure.parameter_lines(name)}):
        found.append(
            f"See line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))} of the equations. Hold one of "
            "those parameters fixed, or set a state's scale, as by shock(1)."
        )
    if held:
        found.append(f"Held fixed: {', '.join(f'{name} = {value:g}' for name, value in held.items())}.")
    steady = (kinds > 0) | (kinds <= TREND_STATE)
    roots = np.sort(np.abs(np.linalg.eigvals(fixed.matrices["transition"][0][np.ix_(steady, steady)])))
    if (largest := roots[: roots.size - np.sum(kinds == TREND_STATE)].max(initial=0.0)) > _AT_THE_EDGE:
        found.append(
            f"A block that must be stationary has a root of {largest:.6g}, at the edge of that. The data may "
            "want a unit root, which the equation can state, or one above 1, which initial= allows."
        )
    if fixed.burn:
        dates = f"{fixed.burn} dates" if fixed.burn > 1 else "date"
        found.append(
            f"The likelihood takes the first {dates} as given, to set the start. Compare it only with one "
            "that leaves out as many."
        )
    exact = [name for name in structure.specification.series if name not in structure.noises]
    if exact and not fixed.is_kalman and fixed.family.additive:
        found.append(
            f"This gain need not take up all of an innovation. So the states hold an estimate of "
            f"{', '.join(exact)} and not the data, and lags, identities and forecasts use that estimate."
        )
    if from_data:
        found.append(
            f"The start of {', '.join(from_data)} is normal, and fitted to the first values. Pass "
            "initial= to set it."
        )
    return found
