"""What each name in some equations is: a series, a state, a regressor or a parameter."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ssfilters.equations.parser import CALLS, Script, nearest
from ssfilters.fitting.parameters import Parameter


class Specification(NamedTuple):
    """All that sets the form, as plain data. `held` are the parameters that are numbers."""

    text: str
    series: list[str]
    regressors: list[str]
    parameters: list[str]
    held: dict[str, float]
    correlated: list[list[str]]


def specification(
    script: Script,
    text: str,
    columns: Collection[str],
    params: Mapping[str, Any],
    correlated: Sequence[Sequence[str]],
) -> Specification:
    """Say what each name is."""
    lefts, read = [line.left for line in script.lines], [name for line in script.lines for name in line.names]
    for k, line in enumerate(script.lines):
        if line.left in lefts[:k]:
            raise line.error(
                f"{line.left} already has an equation, on line {script.lines[lefts.index(line.left)].number}."
            )
        if line.left in params or line.left == "shock":
            raise line.error(
                f"{line.left} is {'a parameter' if line.left in params else 'reserved'}, and no left side."
            )
        known = [*lefts, *columns, *params]
        for name in (
            name
            for name in line.names
            if name not in (*known, *CALLS, "t", "") and not name.startswith(("sigma2.", "corr."))
        ):
            raise line.unknown(name, known)
    if not (series := [name for name in lefts if name in columns]):
        raise ValueError(
            f"No left side is among the data's columns, {list(columns)[:20]}, so nothing is observed."
            + next(filter(None, (nearest(name, columns) for name in lefts)), "")
        )
    pairs = [list(pair) for pair in [*script.correlated, *correlated]]
    if any(len(pair) != 2 or pair[0] == pair[1] for pair in pairs) or len(
        {frozenset(p) for p in pairs}
    ) < len(pairs):
        raise ValueError(
            f"correlated takes different pairs of left sides, such as [('trend', 'gap')], not {pairs}."
        )
    held = {
        name: float(value)
        for name, value in params.items()
        if not isinstance(value, Parameter | tuple | None)
    }
    regressors = [
        name for name in dict.fromkeys(read) if name in columns and name not in [*lefts, *params, "shock"]
    ]
    return Specification(text, series, regressors, [name for name in params if name not in held], held, pairs)
