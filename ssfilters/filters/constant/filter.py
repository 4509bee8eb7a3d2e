"""A filter whose gain is its parameters."""

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.core.constant_gain import gain_as_rule
from ssfilters.core.stage import GainSearch, Rule
from ssfilters.filters.constant.innovations_form import InnovationsForm
from ssfilters.kernels.workspace import System
from ssfilters.models.structural import StructuralModel


class ConstantGain(Filter):
    """A gain that never changes, with its entries as parameters in place of the model's variances.

    It keeps no covariance, so a date costs time in proportion to the states. The first state comes from the
    first values, which the likelihood leaves out. `sigma2` is the innovations' variance.

    Parameters
    ----------
    model
        A linear model whose design and transition never change. A `StructuralModel` gets a share of the
        innovation for each part, as in exponential smoothing, and any such shares are stable. Another model
        gets a parameter for each entry that matters, and the fit keeps to stable ones.

    References
    ----------
    Hoang and Baraille (2020). "Adaptive filter as efficient tool for data assimilation under
    uncertainties". doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> model = ssf.StructuralModel(ssf.datasets.load("nile"), "level")
    >>> ssf.ConstantGain(model).fit().params.round(2)["gain.level"].item()
    0.25
    """

    _adapter = InnovationsForm
    _needs_additive = "its gain does not depend on a value's variance, which changes with the mean"

    def __init__(self, model: StateSpaceModel) -> None:
        if isinstance(model, Filter):
            raise TypeError(
                f"ConstantGain cannot take {type(model).__name__}: it replaces the gain so far. Put "
                "ConstantGain innermost."
            )
        super().__init__(model)

    def rule(self, values: dict[str, float], system: System) -> Rule:
        """Return the gain."""
        return gain_as_rule(system.selection[0])

    def gain_search(self) -> GainSearch:
        """With free entries, the best stable gain may lie at the edge of stability."""
        return GainSearch(smooth=isinstance(self.model, StructuralModel))

    def explain(self, values: dict[str, float], results: FilterResults) -> list[str]:
        """Say what the parameters are, and which dates they were judged on."""
        meaning = (
            "Each gain is a share of the innovation: a season's per cycle, and the autoregression's of what "
            "the level leaves. Each start is the share that is kept of the first cycle's slope or season."
            if isinstance(self.model, StructuralModel)
            else "Each gain is what a unit innovation adds to that state. Only stable gains were tried."
        )
        burn = results.__fit__().passes.fixed.burn
        start = (
            f" The first {f'{burn} dates set' if burn > 1 else 'date sets'} the first state, so compare "
            "this log-likelihood only with one that leaves out as many."
        )
        meaning += " The states have no covariance, and smoothing leaves them as they are."
        return [meaning + start * (burn > 0)]
