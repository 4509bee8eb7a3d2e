"""The file of a matrix-free filter, and the checks that it belongs to the filter that opens it."""

import json
import os
from typing import Any

import numpy as np

from ssfilters.io.saved import read_saved, write_arrays
from ssfilters.largescale.results import COSTS, SCORES
from ssfilters.largescale.settings import changes

_FORMAT = 3
# What a checkpoint may hold or lack, whatever the filter, and what earlier versions lack.
_OPTIONAL = {"spread", "tuning", "layout", "timeline"}
_NEW = {"constant_error", "left", "drift"}
# In place of the checksum of a cycle whose observations an earlier version did not record.
UNKNOWN = -1


def write_checkpoint(path: str | os.PathLike[str], kind: str, arrays: dict[str, Any]) -> None:
    """Write a filter's arrays atomically."""
    write_arrays(path, kind, _FORMAT, arrays | {"columns": COSTS + SCORES})


def _upgrade(arrays: dict[str, Any]) -> None:
    """Bring version 1 or 2 to version 3. Of the settings, it keeps those that the arrays show."""
    if "columns" not in arrays:
        arrays["history"] = np.insert(arrays["history"], [len(COSTS)] * len(SCORES), np.nan, axis=1)
    arrays["marks"] = np.full(int(arrays["cycle"]), UNKNOWN)
    arrays["marks"][-1:] = arrays.get("last", UNKNOWN)
    settings = {
        f"the count of {name}": float(len(arrays[name])) for name in ("samples", "members") if name in arrays
    }
    if "samples" in arrays:
        if "tuning" not in arrays:
            settings |= {"inflation": arrays["first"][0], "radius": arrays["first"][1]}
        # The default cov was the identity, which is a length of 0.
        arrays["scales"], arrays["first"] = np.r_[arrays["scales"], 0], np.r_[arrays["first"], 0]
        arrays["progress"] = np.insert(arrays["progress"], [5, 8, 11], 0)
        arrays["history"] = np.pad(arrays["history"], [(0, 0), (0, 1)])
    arrays["settings"] = json.dumps(settings)


def read_checkpoint(path: str | os.PathLike[str], kind: str, ours: dict[str, Any]) -> dict[str, Any]:
    """Return a file's arrays in today's format. `ours` are those that the opening filter would write."""
    arrays = read_saved(path).checked(kind, _FORMAT)
    for name, part in (("bias", "a ModelBias"), ("samples", "an EvolvingGain")):
        if "state" in arrays and (name in arrays) != (name in ours):
            raise ValueError(
                f"{path} is of a filter {'without' if name in ours else 'with'} {part}. Build this one alike."
            )
    old = not arrays.keys() & {"settings", "marks"}
    optional = _OPTIONAL | (_NEW | {"settings", "marks"} if old else set())
    if absent := [name for name in ours if name not in arrays and name not in optional]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(absent)}.")
    if arrays["state"].shape != ours["state"].shape:
        raise ValueError(
            f"{path} is a checkpoint of {arrays['state'].size} states, not of {ours['state'].size}."
        )
    if "layout" in ours and arrays.get("layout", ours["layout"]) != ours["layout"]:
        raise ValueError(
            f"{path} is of a state with other variables, coordinates or NaN points, or another order."
        )
    if old:
        _upgrade(arrays)
    if changed := changes(json.loads(str(arrays["settings"])), json.loads(ours["settings"])):
        raise ValueError(
            f"{path} was written with other settings: {'; '.join(changed)}. Build the filter as it was, with "
            "the same seed for anything random, or give it another checkpoint."
        )
    return arrays
