"""What `auto` chose, in sentences."""

from collections.abc import Callable, Mapping, Sequence

from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.member import Member


def share(combination: Combination, holds: Callable[[Member], object]) -> float:
    """Return the weight of the members of which something holds."""
    return min(float(combination.weights @ [bool(holds(member)) for member in combination.members]), 1.0)


def season_shares(combination: Combination, periods: Mapping[float, float]) -> dict[float, float]:
    """Return each season's weight. `periods` has its length in dates, by that in open steps."""
    used = [[steps in member.periods for steps in periods] for member in combination.members]
    return dict(zip(periods.values(), (combination.weights @ used).tolist(), strict=True))


def _gains(combination: Combination) -> str:
    kinds: dict[str, Callable[[Member], object]] = {
        "constant gains fitted for the horizon": lambda member: member.kind.startswith("constant"),
        "scaled gains": lambda member: member.figures["kappa"] != 1,
        "adaptive gains": lambda member: member.figures["rate"],
    }
    found = [
        f"{name} have {weight:.0%}" for name, holds in kinds.items() if (weight := share(combination, holds))
    ]
    return (
        f"Of the weight, {'; '.join(found)}." if found else "The Kalman gain is kept: no other earns weight."
    )


def explain(
    combination: Combination,
    periods: Mapping[float, float],
    short: Sequence[float],
    year: float,
    horizon: int,
    remark: str,
    gain_rules: bool,
) -> list[str]:
    """Return a sentence for each choice. There is too little data for the `short` seasons.

    Any `year` is the almanac's season.
    """
    reasons, closed = (
        [f"There is too little data for a season of {period:g}." for period in short],
        combination.steps.closed,
    )
    if closed.any():
        reasons.append(f"{closed.sum()} of every {closed.size} steps are always zero, and are forecast so.")
    for period, weight in season_shares(combination, periods).items():
        reasons.append(
            f"A season of {period:g} " + (f"has {weight:.0%} of the weight." if weight else "is not used.")
        )
    if year and (almanac := combination.regressors.almanac):
        reasons.append(
            f"A season of {year:g} "
            + ("is taken from the earlier years." if almanac.has_year else "is not used.")
        )
    if log := share(combination, lambda member: member.transform.log):
        growth = (
            "compounds"
            if share(combination, lambda member: member.transform.compounds)
            else "does not compound"
        )
        reasons.append(f"The logarithm has {log:.0%} of the weight, and growth {growth}.")
    else:
        reasons.append("The logarithm is not used.")
    if names := [name for name in combination.regressors.names if not name.startswith("holiday.")]:
        reasons.append(
            f"It regresses on {', '.join(names)}. The intervals take their future values as certain."
        )
    if (holidays := combination.regressors.holidays) is not None:
        reasons += holidays.describe()
    reasons += [remark] * bool(remark)
    reasons.append(
        f"Weights and intervals follow the errors up to {horizon} step{'s' * (horizon > 1)} ahead."
    )
    return reasons + [_gains(combination)] * gain_rules
