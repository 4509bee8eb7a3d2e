"""The stability report of a reduced-order filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ssfilters.arrays import Array
from ssfilters.diagnostics.stability import Stability
from ssfilters.options import choose
from ssfilters.plots.style import BLUE, DATA, GUIDE, RED, Axes, Figure, annotate, panels
from ssfilters.theory.certificates import DatedSystem
from ssfilters.theory.reduced import BASES, GAINS, RANK, leading_modes
from ssfilters.theory.stability import undetected_roots


@dataclass(frozen=True, kw_only=True)
class ReducedStability(Stability):
    """Whether a reduced-order gain is proved stable. Modes are numbered from 0, largest first.

    Attributes
    ----------
    rule, margin
        The rule that proves it, or None, and one less the factor by which that rule shrinks the error.
    s_detectable
        Whether all left, or all right, singular modes of value at least 1 are observable.
    unobserved, left_out
        The leading modes that the gain cannot see, and the unstable ones past `rank`.
    gain
        The gain of the last date. That of the lagged filter takes `lag` + 1 stacked observations.
    """

    rule: str | None
    margin: float
    rank: int
    lag: int
    s_detectable: bool
    unobserved: list[int]
    left_out: list[int]
    values: Array
    gain: Array

    @property
    def stable(self) -> bool:
        """Whether stability is proved."""
        return self.rule is not None

    def _sentences(self) -> list[str]:
        setting = f"Rank {self.rank}" + (f", lag {self.lag}" if self.lag else "")
        verdict = f"stable, because {self.rule}" if self.rule else "not certified: no rule proves it stable"
        lines = [f"{setting}: the filter is {verdict} (margin {self.margin:.3g})."]
        if self.constant:
            lines.append(f"The closed loop's spectral radius is {self.spectral_radius:.8g}.")
        lines.append(f"The system is {'' if self.s_detectable else 'not '}s-detectable.")
        if self.unobserved and not self.rule:
            lines.append(f"The modes {self.unobserved} cannot be told apart by this gain's observations.")
        if self.left_out and not self.rule:
            lines.append(f"The modes {self.left_out} are unstable, and left out.")
        return lines

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the modes' values, kept and left out, and the roots of the closed loop."""
        figure, axes = panels(1, 2, ax=ax, height=4.0)
        places, faulty = np.arange(len(self.values)), [] if self.rule else [*self.unobserved, *self.left_out]
        groups = (
            ("kept", BLUE, places < self.rank),
            ("left out", DATA, places >= self.rank),
            ("at fault", RED, np.isin(places, faulty)),
        )
        for label, colour, chosen in groups:
            if chosen.any():
                axes[0].scatter(places[chosen], self.values[chosen], color=colour, label=label)
        axes[0].axhline(1.0, **GUIDE)
        axes[0].set(xlabel="mode", yscale="log" if self.values.min() > 0 else "linear")
        annotate(axes[0], "Modes: certified" if self.rule else "Modes: not certified")
        for axis in axes[1:]:
            super().plot(axis)
        return figure


def check_options(states: int, rank: int | None, basis: str, gain: str) -> None:
    """Refuse a rank, basis or gain that does not exist."""
    choose("basis", basis, BASES)
    choose("gain", gain, GAINS)
    if rank is not None and not 1 <= rank <= states:
        raise ValueError(f"rank must lie between 1 and the {states} states, not {rank}.")


def report_stability(
    system: DatedSystem, gain: str, rank: int | None, scales: Array | None
) -> ReducedStability:
    """Certify a gain on a system, and find the modes at fault."""
    found = system.certify(gain, system.least_rank(gain) if rank is None else rank, scales)
    last, hidden = system.steps(found.lag)[-1], set[int]()
    for t in system.steps(found.lag):
        modes = leading_modes(system.transitions[t], found.rank, system.basis)
        if gain in ("inverse", "lagged"):
            hidden |= set(system.hidden(t, modes, found.lag))
        elif gain != "partial":
            blind = linalg.null_space(system.designs[t + 1] @ modes.left, RANK)
            hidden |= set(np.flatnonzero(np.linalg.norm(blind, axis=1) > 1e-7).tolist())
    transition = system.transitions[last]
    values = np.abs(linalg.eigvals(transition)) if system.basis == "schur" else linalg.svdvals(transition)
    return ReducedStability(
        transition=transition,
        closed_loop=found.loops[-1],
        undetected=undetected_roots(system.designs[0], transition) if system.constant else np.zeros(0),
        constant=system.constant,
        kappa_range=None,
        rule=found.rule,
        margin=1 - found.factor,
        rank=found.rank,
        lag=found.lag,
        s_detectable=system.s_detectable(),
        unobserved=sorted(hidden),
        left_out=list(range(found.rank, system.unstable_count())),
        values=np.sort(values)[::-1],
        gain=found.gains[-1],
    )


def reduced_stability(
    transition: ArrayLike,
    design: ArrayLike,
    rank: int | None = None,
    basis: str = "singular",
    gain: str = "modal",
    *,
    scales: ArrayLike | None = None,
) -> ReducedStability:
    """Report whether a gain of `ReducedOrder` is stable on these matrices.

    Parameters
    ----------
    transition, design
        T and Z, which may have time last.
    rank
        How many modes the gain corrects. By default the least that can be certified.
    basis, gain, scales
        As for `ReducedOrder`. The partial-SVD gain assumes unit covariances.

    Returns
    -------
    ReducedStability
        The rule that proves stability, or the modes at fault.

    References
    ----------
    Hoang, Baraille, Cohn and Talagrand, "Some results on stability of reduced-order filter using leading
    singular modes".

    Examples
    --------
    >>> import ssfilters as ssf
    >>> report = ssf.reduced_stability([[1.2, 0.3], [0, 0.4]], [[1, 1]])
    >>> report.rank, report.stable
    (1, True)
    """
    transitions, designs = (
        np.moveaxis(np.atleast_3d(np.atleast_2d(np.asarray(m, dtype=float))), -1, 0)
        for m in (transition, design)
    )
    (_, series, states), lengths = designs.shape, {len(transitions), len(designs)} - {1}
    if (
        transitions.shape[1:] != (states, states)
        or len(lengths) > 1
        or not np.isfinite(transitions.sum() + designs.sum())
    ):
        raise ValueError(
            f"transition and design must be finite and fit together, but have shapes {np.shape(transition)} "
            f"and {np.shape(design)}."
        )
    check_options(states, rank, basis, gain)
    system = DatedSystem(transitions, designs, basis, np.eye(series), np.eye(states))
    return report_stability(system, gain, rank, None if scales is None else np.asarray(scales, dtype=float))
