"""Checks of arguments that many functions take."""

from collections.abc import Iterable


def choose(name: str, given: object, options: Iterable[str]) -> None:
    """Refuse an option that is not among those named."""
    options = list(options)
    if not isinstance(given, str) or given not in options:
        raise ValueError(f"{name} must be one of {options}, not {given!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse what cannot be the probability outside an interval."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval, not {alpha}.")
