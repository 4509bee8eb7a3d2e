"""How far an observation reaches: a taper of the distance between the states' locations."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial import KDTree, distance

from ssfilters._numba.compilation import vectorized
from ssfilters.arrays import Array, Vector, as_floats
from ssfilters.largescale.layout import Period
from ssfilters.largescale.simulator import Breakdown

Indices: TypeAlias = NDArray[np.intp]

# The distance, in radii, at which the taper with a Gaussian's curvature ends.
_SUPPORT = 2 * np.sqrt(10 / 3)
_MOST_PAIRS, _SITES_AT_ONCE = 50_000_000, 2048


@vectorized
def _gaspari_cohn(distances: Vector, support: float) -> Array:
    out = np.zeros(distances.size)
    for i in range(distances.size):
        z = 2 * distances[i] / support
        if z < 1:
            out[i] = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (0.5 - z / 4)))
        elif z < 2:
            out[i] = (2 - z) ** 4 * (z * z + 2 * z - 0.5) / (12 * z)
    return out


def _weights(distances: Array, radius: float, length: float | None) -> Array:
    """Return the taper, times exp(−distance / length) if a length is given."""
    weights = np.asarray(_gaspari_cohn(distances, _SUPPORT * radius))
    return weights * np.exp(-distances / length) if length else weights


def on_circles(locations: Array, period: Period) -> Array:
    """Bend each periodic axis into a circle. A taper of the chord stays a correlation at any radius."""
    count = locations.shape[1]
    periods = np.asarray(period, dtype=float)
    if periods.shape not in ((), (count,)) or np.any(periods <= 0):
        raise ValueError(f"period must be a positive length, or {count} of them with None for an open axis.")
    axes = []
    for values, length in zip(locations.T, np.broadcast_to(periods, count), strict=True):
        if not np.isfinite(length):
            axes.append(values)
            continue
        if np.ptp(values) > length:
            raise ValueError(f"The locations span {np.ptp(values):g}, more than their period of {length:g}.")
        angles = 2 * np.pi * (values % length) / length
        axes += [length / (2 * np.pi) * np.cos(angles), length / (2 * np.pi) * np.sin(angles)]
    return np.column_stack(axes)


def radius_range(first: float) -> tuple[float, float]:
    """Return how far a radius may be adapted or tuned. The upper limit bounds the cost."""
    return first / 4, first * 3


class Taper:
    """Gaspari and Cohn's stand-in for exp(−d²/2 radius²), which is zero beyond 3.65 radii.

    It is kept between sites, the distinct locations. `site` gives each state's.
    """

    def __init__(self, locations: ArrayLike, period: Period, size: int) -> None:
        places = as_floats("locations", locations)
        if places.ndim not in (1, 2) or len(places) != size or not np.isfinite(places).all():
            raise ValueError(
                f"locations must have a row of finite coordinates for each of the {size} states. Their shape "
                f"is {places.shape}."
            )
        self.points, site = np.unique(
            on_circles(places.reshape(size, -1), period), axis=0, return_inverse=True
        )
        self.site: Indices = site.ravel()
        self.count = len(self.points)
        self._all: Array | None = None
        # The last sites asked for, how far the search went, and the distances found.
        self._found: tuple[Indices, float, sparse.csr_array] | None = None

    def usual_radius(self) -> float:
        """Return three times the usual distance from a site to the next."""
        spacing = np.median(KDTree(self.points).query(self.points, [2])[0]) if self.count > 1 else 1.0
        return 3 * float(spacing)

    def dense(self, radius: float, length: float | None = None) -> Array:
        """Return the taper between all states."""
        if self._all is None:
            self._all = distance.cdist(self.points[self.site], self.points[self.site])
        return _weights(self._all.ravel(), radius, length).reshape(self._all.shape)

    def _distances(self, sites: Indices, reach: float) -> sparse.csr_array:
        found = self._found
        if found and reach <= found[1] <= 1.5 * reach and np.array_equal(found[0], sites):
            return found[2]
        # The margin lets the radius adapt without a new search.
        reach, tree = 1.1 * reach, KDTree(self.points[sites])
        starts, pairs = range(0, self.count, _SITES_AT_ONCE), 0
        trees = [KDTree(self.points[first : first + _SITES_AT_ONCE]) for first in starts]
        # Counting takes no memory, so all of it comes before any pair is stored.
        for block in trees:
            if (pairs := pairs + block.count_neighbors(tree, reach)) > _MOST_PAIRS:
                raise Breakdown(
                    f"The radius ties more than {_MOST_PAIRS:,} pairs of a location and an observed one. "
                    "Take a smaller radius, or thin the observations."
                )
        blocks = [
            sparse.csr_array(block.sparse_distance_matrix(tree, reach, output_type="coo_matrix"))
            for block in trees
        ]
        distances = sparse.vstack(blocks, format="csr")
        self._found = sites, reach, distances
        return distances

    def towards(
        self, sites: Indices, radius: float, rows: Indices | None = None, length: float | None = None
    ) -> sparse.csr_array:
        """Return the taper with a column for each of these sites, and a row for all sites or those given."""
        found = self._distances(sites, _SUPPORT * radius)
        found = found if rows is None else found[rows]
        values = _weights(found.data, radius, length)
        return sparse.csr_array((values, found.indices, found.indptr), found.shape)

    def reach(self, design: Array | sparse.csr_array, radius: float) -> Array:
        """Return each state's summed taper to those that a design reads, up to 1. A dense design is small."""
        if isinstance(design, np.ndarray):
            return np.asarray(np.minimum(self.dense(radius) @ design.any(axis=0), 1))
        sites = np.unique(self.site[design.indices])
        return np.asarray(np.minimum(self.towards(sites, radius).sum(axis=1), 1)[self.site])

    def gather(self, design: sparse.csr_array) -> tuple[Indices, Indices, sparse.csr_array]:
        """Return the states that a design reads, their sites, and the matrix that sums them by site."""
        states = np.unique(design.indices)
        sites, column = np.unique(self.site[states], return_inverse=True)
        summing = sparse.csr_array(
            (np.ones(states.size), (np.arange(states.size), column)), (states.size, sites.size)
        )
        return states, sites, summing
