"""A compiled posterior as a nutpie model, whose steps need neither Python nor its lock.

nutpie takes machine code only through the private classes that serve PyMC. They are used here alone.
Through Python, a chain on a short series takes twice as long, and chains cannot run side by side on threads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from nutpie import _lib
from nutpie.sample import CompiledModel

from ssfilters._numba.compilation import address_of
from ssfilters._numba.plugins import c_address
from ssfilters.arrays import Array
from ssfilters.kernels.posterior import Framed, NutsChain, affine_posterior, chain_density, keep_draw


class CompiledPosterior(CompiledModel):
    """Serves one chain. Its only variable is "point"."""

    def __init__(self, framed: Framed, initial_point: Callable[[int], Array]) -> None:
        super().__init__(dims={})
        point = np.zeros(framed.point.size)
        chain = NutsChain(address_of(affine_posterior, framed, point), framed, point, np.zeros(1, np.int64))
        self._chain, self._initial_point = chain, initial_point

    @property
    def n_dim(self) -> int:
        """The count of coordinates."""
        return int(self._chain.point.size)

    @property
    def steps(self) -> int:
        """The count of draws so far, those of tuning included."""
        return int(self._chain.steps[0])

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *options: Any) -> Any:
        chain, size, sizes = self._chain, self.n_dim, dict[str, int]()
        density = _lib.LogpFunc(c_address(chain_density), chain.address, self)
        keep = _lib.ExpandFunc(size, size, c_address(keep_draw), chain.address, self)
        variables = _lib.PyVariable.new_variables(["point"], ["float64"], [(size,)], sizes, {})
        model = _lib.PyMcModel(density, keep, variables, size, sizes, {}, self._initial_point, None)
        return _lib.PySampler.from_pymc(settings, cores, model, *options)
