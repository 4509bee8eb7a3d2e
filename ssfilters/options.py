"""The check of an argument that names one of a few options."""

from collections.abc import Iterable


def choose(name: str, given: object, options: Iterable[str]) -> None:
    """Refuse an option that is not among those named."""
    options = list(options)
    if not isinstance(given, str) or given not in options:
        raise ValueError(f"{name} must be one of {options}, not {given!r}.")
