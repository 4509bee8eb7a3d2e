"""Each cycle's observations in one form, and the operator that their xarray coordinates imply."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from ssfilters.arrays import Array, Mask, as_floats
from ssfilters.io.dates import DataNotice
from ssfilters.largescale.layout import Layout, coordinate, is_labelled, units, variables
from ssfilters.largescale.simulator import Operator
from ssfilters.largescale.taper import on_circles
from ssfilters.notices import notify

if TYPE_CHECKING:
    import xarray as xr

# For each observation, the flat positions of some of a field's points, and their weights.
Stencil = tuple[np.ndarray, Array]
# Two records of one station may differ by this share of the network's extent.
_MOVED = 0.02


class Reading(NamedTuple):
    """One cycle's flat values, if any, with their operator and any xarray variables that they came from."""

    values: Array | None
    operator: Operator | None
    parts: Mapping[Hashable, xr.DataArray] | None = None


def _period(axis: xr.DataArray, given: object) -> float | None:
    """Return a coordinate's period: that given, or 360 if its CF attributes call it a longitude."""
    period = given.get(axis.name) if isinstance(given, Mapping) else given
    if isinstance(period, Real):
        return float(period)
    east = str(axis.attrs.get("units")).lower() in ("degrees_east", "degree_east", "degrees_e", "degree_e")
    return (
        360.0 if east or (axis.attrs.get("standard_name"), units(axis)) == ("longitude", "degrees") else None
    )


def _along(axis: pd.Index, places: np.ndarray, period: float | None, labels: bool) -> Stencil:
    """Interpolate linearly on a numeric axis, and match labels on any other. Off it, weights are 0."""
    if labels or len(axis) == 1:
        found = axis.get_indexer(pd.Index(places))
        return found.clip(0)[:, None], (found >= 0).astype(float)[:, None]
    order = np.argsort(axis.to_numpy())
    nodes, places = axis.to_numpy(float)[order], places.astype(float)
    if period and nodes[0] + period > nodes[-1]:
        order, nodes = np.r_[order, order[0]], np.r_[nodes, nodes[0] + period]
    places = nodes[0] + (places - nodes[0]) % period if period else places
    below = np.clip(np.searchsorted(nodes, places) - 1, 0, len(nodes) - 2)
    share = (places - nodes[below]) / (nodes[below + 1] - nodes[below])
    # The slack is for coordinates that were stored in single precision.
    inside = np.abs(share - 0.5) <= 0.5 + 1e-3
    widths = np.sort(np.diff(nodes))
    if period and len(widths) > 1 and widths[-1] > 2.5 * widths[-2]:
        # A regional grid does not reach round the rest of the circle.
        width = nodes[below + 1] - nodes[below]
        inside &= (width < widths[-1]) | (np.minimum(share, 1 - share) * width <= 1e-3 * widths[-2])
        share = np.where(width < widths[-1], share, share.round())
    share = np.where(inside, share.clip(0, 1), 0.0)
    return order[np.c_[below, below + 1]], np.c_[1 - share, share] * inside[:, None]


def _beside(field: xr.DataArray, dim: Hashable) -> list[Hashable]:
    """Return the real coordinates along a dimension, such as its stations' latitudes."""
    return [name for name, c in field.coords.items() if c.dims == (dim,) and c.dtype.kind == "f"]


def _is_named(field: xr.DataArray, dim: Hashable) -> bool:
    """Say whether a dimension's labels are names. Whole numbers beside two real coordinates are."""
    kind = field.indexes[dim].dtype.kind
    return kind not in "iuf" or (kind in "iu" and len(_beside(field, dim)) >= 2)


def _misplaced(field: xr.DataArray, part: xr.DataArray) -> Iterator[str]:
    """Describe observations that have a station's name, and another place than the state gives it."""
    for dim in (d for d in field.dims if d in field.indexes and d in part.indexes and _is_named(field, d)):
        found = field.indexes[dim].get_indexer(part.indexes[dim])
        for name in (name for name in _beside(field, dim) if name in _beside(part, dim)):
            ours, theirs = field[name].to_numpy(), part[name].to_numpy()
            # Longitudes may be counted from either side.
            gaps = np.minimum(gaps := np.abs(ours[found] - theirs), np.abs(gaps - 360))
            moved = (found >= 0) & (gaps > _MOVED * np.ptp(ours) + 1e-6 * np.abs(theirs))
            for k in np.flatnonzero(moved)[:1]:
                yield (
                    f"The observations put {dim} {part.indexes[dim][k]} at {name} = {theirs[k]:g}, and the "
                    f"state has it at {ours[found[k]]:g}. They are matched by {dim}, so check its labels."
                )


def _on_grid(field: xr.DataArray, places: dict[Hashable, np.ndarray], period: object) -> Stencil:
    count = len(next(iter(places.values())))
    points, weights = np.zeros((count, 1), int), np.ones((count, 1))
    for dim, length in field.sizes.items():
        named = _is_named(field, dim)
        nodes, shares = _along(field.indexes[dim], places[dim], _period(field[dim], period), named)
        shape = count, points.shape[1] * nodes.shape[1]
        points = (length * points[:, :, None] + nodes[:, None]).reshape(shape)
        weights = (weights[:, :, None] * shares[:, None]).reshape(shape)
    return points, weights


def _nearest(field: xr.DataArray, places: dict[Hashable, np.ndarray], period: object) -> Stencil:
    """Take the nearest point of a mesh, unless the place is twice as far from it as its neighbours are."""
    periods = [_period(field[name], period) for name in places]

    def bent(columns: Iterable[np.ndarray]) -> Array:
        pairs = zip(columns, periods, strict=True)
        return on_circles(np.column_stack([x % p if p else x for x, p in pairs]).astype(float), periods)

    mesh, wanted = bent(coordinate(field, name) for name in places), bent(places.values())
    # Some models give no coordinates on land.
    known = np.flatnonzero(np.isfinite(mesh).all(axis=1))
    tree = KDTree(mesh[known])
    distances, points = tree.query(np.nan_to_num(wanted))
    spacing = tree.query(tree.data[points], [min(1 + 2 * len(places), tree.n)])[0][:, 0]
    near = np.isfinite(wanted).all(axis=1) & (distances <= 2 * spacing)
    return known[points, None], near.astype(float)[:, None]


class Reader:
    """Turns what a user gives for a cycle into a `Reading`."""

    def __init__(self, operator: Operator | None, layout: Layout | None, period: object) -> None:
        if operator is None and layout is None:
            raise ValueError("An operator is needed, unless the state and observations are xarray objects.")
        self.operator, self._layout, self._period = operator, layout, period
        self._noticed: set[Hashable] = set()
        self._last: tuple[list[dict[Hashable, np.ndarray]], list[Hashable], sparse.csr_array, Mask] | None = (
            None
        )

    @property
    def spatial(self) -> set[Hashable]:
        """The state's coordinates, if it is they that place the observations."""
        fields = self._layout.fields.values() if self._layout and self.operator is None else ()
        return {name for field in fields for name in field.coords}

    def read(self, observed: Any, operator: Operator | None) -> Reading:
        """Read values, with any operator that replaces the usual one."""
        if operator is None:
            operator = self.operator
        # `tune` holds every cycle's, and a generator may fill the same matrix again.
        elif isinstance(operator, np.ndarray):
            operator = operator.copy()
        elif sparse.issparse(operator):
            operator = sparse.csr_array(operator, copy=True)
        if observed is None:
            return Reading(None, operator)
        if not is_labelled(observed):
            if operator is None:
                raise ValueError(
                    "With no operator, the observations must be xarray objects with coordinates."
                )
            return Reading(as_floats("observed", observed).ravel(), operator)
        parts = variables(observed)
        values = np.concatenate([as_floats("observed", part.to_numpy()).ravel() for part in parts.values()])
        operator = self._interpolation(parts, values) if operator is None else operator
        return Reading(values, operator, parts)

    def _target(self, names: list[Hashable], name: Hashable, alone: bool) -> Hashable:
        """Return which of the state's variables is observed under this name."""
        if name not in names and not (alone and len(names) == 1):
            raise ValueError(
                f"The observations are named {name!r}. Name them after the state's {names}, and "
                "make what places them a coordinate, with set_coords."
            )
        return name if name in names else names[0]

    def _places(self, field: xr.DataArray, part: xr.DataArray) -> dict[Hashable, np.ndarray]:
        """Return the observations' coordinates that place them in a field: its axes, or else a mesh's."""
        names = list(field.dims)
        if not all(dim in field.indexes and dim in part.coords for dim in names):
            names = [c for c in field.coords if c in part.coords and field[c].dtype.kind in "iuf"]
        if not names or {dim for name in names for dim in field[name].dims} != set(field.dims):
            raise ValueError(
                f"The observations' coordinates {list(part.coords)} do not place them along the state's "
                f"dimensions {list(field.dims)}. Add the coordinates, or give an operator."
            )
        return {name: coordinate(part, name).copy() for name in names}

    def _rows(self, layout: Layout, name: Hashable, places: dict[Hashable, np.ndarray]) -> sparse.csr_array:
        field, kept = layout.fields[name], layout.kept[name]
        gridded = list(places) == list(field.dims) and all(dim in field.indexes for dim in field.dims)
        points, weights = (_on_grid if gridded else _nearest)(field, places, self._period)
        # Beside land, the points that have a value share the weight.
        weights = weights * kept[points]
        rows, corners = np.nonzero(weights)
        columns = layout.starts[name] + np.cumsum(kept)[points[rows, corners]] - 1
        shares = weights[rows, corners] / weights.sum(axis=1)[rows]
        return sparse.csr_array((shares, (rows, columns)), (len(points), layout.size))

    def _notice_once(self, topic: Hashable, text: str) -> None:
        if topic not in self._noticed:
            self._noticed.add(topic)
            notify(DataNotice(text))

    def _interpolation(self, parts: Mapping[Hashable, xr.DataArray], values: Array) -> sparse.csr_array:
        layout = self._layout
        assert layout is not None
        names = [self._target(list(layout.fields), name, len(parts) == 1) for name in parts]
        observed = list(zip(names, parts.values(), strict=True))
        places = [self._places(layout.fields[name], part) for name, part in observed]
        for name, part in observed:
            if len({ours := units(layout.fields[name]), theirs := units(part)} - {""}) > 1:
                self._notice_once(
                    (name, "units"),
                    f"The observations of {name!r} are in {theirs}, and the state is in {ours}. Nothing "
                    "is converted.",
                )
            for text in _misplaced(layout.fields[name], part):
                self._notice_once((name, "place"), text)
        last = self._last
        if not (last and last[1] == names and all(map(_same, last[0], places))):
            blocks = [self._rows(layout, name, where) for name, where in zip(names, places, strict=True)]
            matrix = sparse.vstack(blocks, format="csr")
            last = self._last = places, names, matrix, np.diff(matrix.indptr) == 0
        if (lost := last[3] & ~np.isnan(values)).any():
            rows = (dict(zip(p, row, strict=True)) for p in places for row in zip(*p.values(), strict=True))
            first = next(itertools.compress(rows, lost))
            where = ", ".join(f"{name} = {value}" for name, value in first.items())
            fields = (field for field in layout.fields.values() if set(first) <= set(field.indexes))
            if any(_is_named(f, d) and first[d] not in f.indexes[d] for f in fields for d in first):
                raise ValueError(f"The state has no {where}. Drop its observations, or add it to the state.")
            raise ValueError(
                f"{lost.sum()} of the observations lie off the state's grid or where it is NaN, the first at "
                f"{where}. Drop them or set them to NaN. An axis that wraps needs a period, or the "
                "units 'degrees_east'."
            )
        return last[2]


def _same(old: dict[Hashable, np.ndarray], new: dict[Hashable, np.ndarray]) -> bool:
    return old.keys() == new.keys() and all(np.array_equal(old[name], new[name]) for name in old)
