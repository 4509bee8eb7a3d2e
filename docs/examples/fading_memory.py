"""A Kalman filter that forgets."""

from ssfilters import Parameter
from ssfilters.rules import Filter, GainSearch, Rule, gain_rule


@gain_rule
def fade(step):
    step.filtered_cov[:] /= step.settings[0]


class FadingMemory(Filter):
    """Each date's weight shrinks by `forgetting` at every later date. `None` estimates it."""

    def __init__(self, model, forgetting=None):
        declared = Parameter(0.95, bounds=(0.5, 1)) if forgetting is None else forgetting
        super().__init__(model, {"forgetting": declared})

    def rule(self, values, system):
        return Rule(fade, settings=[values["forgetting"]], feeds_back=False)

    def gain_search(self):
        return GainSearch(nested=[1.0], starts=[[0.8]], units=[0.25])

    def explain(self, values, results):
        return [f"An observation keeps {values['forgetting'] ** 10:.0%} of its weight after ten dates."]
