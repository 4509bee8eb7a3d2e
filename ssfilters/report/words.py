"""A filter, named for a reader who has not seen the code."""

import inspect

_FILTERS = {
    "Kalman": "the gain that is best if the model is right",
    "GainScaled": "the Kalman gain times a constant, κ (kappa)",
    "Robust": "a gain that falls with the size of the innovation, with heavy tails and a changing variance",
    "AdaptiveGain": "the Kalman gain times a scale that is retuned as the data arrive",
}


def describe_filter(filter_: object) -> str:
    """Return the filter's name and what it does, which for most is the first line of its docstring."""
    name = type(filter_).__name__
    line = (inspect.getdoc(filter_) or "").partition("\n")[0].replace("`", "").rstrip(".")
    meaning = _FILTERS.get(name, line[:1].lower() + line[1:])
    return f"{name}: {meaning}" if meaning else name
