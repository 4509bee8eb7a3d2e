"""Whether a filter's error dies out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.plots.style import BLUE, DATA, GUIDE, RED, Axes, Figure, legend, panels
from ssfilters.theory.stability import roots


def list_roots(values: Array) -> str:
    """Write roots briefly."""
    return ", ".join(
        f"{value.real:.4g}" if abs(value.imag) < 1e-9 else f"{value:.3g}" for value in values[:8]
    )


@dataclass(frozen=True)
class Stability:
    """A filter's closed loop at its last fully observed date.

    Attributes
    ----------
    undetected
        The roots on or outside the unit circle that no observation shows.
    kappa_range
        The scales of the Kalman gain that keep the covariance bounded. None if there are none, or if
        the system changes by date.
    lyapunov_steps
        For the Lyapunov rule, whether each date kept its law.
    """

    transition: Array
    closed_loop: Array
    undetected: Array
    constant: bool
    kappa_range: tuple[float, float] | None
    lyapunov_steps: Mask | pd.Series | None = None

    @property
    def spectral_radius(self) -> float:
        """The factor by which an old error shrinks each step, in the long run."""
        return float(np.abs(roots(self.closed_loop)).max())

    @property
    def stable(self) -> bool:
        """Whether that factor is below one."""
        return self.spectral_radius < 1 - 1e-12

    @property
    def detectable(self) -> bool:
        """Whether some gain makes the filter stable."""
        return not self.undetected.size

    def _sentences(self) -> list[str]:
        lines = [
            f"The closed loop is {'stable' if self.stable else 'not stable'}: its spectral radius is "
            f"{self.spectral_radius:.6g}."
        ]
        if not self.constant:
            lines.append(
                "The system or its gain changes by date, so this describes the last date, and proves "
                "nothing of the others."
            )
        hidden = (
            f"not detectable: no observation shows the roots {list_roots(self.undetected)}, so no gain can "
            "help"
        )
        lines.append(f"The system is {'detectable' if self.detectable else hidden}.")
        if self.kappa_range:
            lines.append(
                "The Kalman gain may be scaled by any κ between {:.4g} and {:.4g}.".format(*self.kappa_range)
            )
        if self.lyapunov_steps is not None:
            lines.append(
                f"The Lyapunov law held at {np.sum(self.lyapunov_steps)} of {len(self.lyapunov_steps)} dates."
            )
        return lines

    def summary(self) -> Text:
        """Return the findings in words."""
        return paragraphs(" ".join(self._sentences()))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the roots of the model and of the closed loop, with the unit circle."""
        figure, (ax,) = panels(ax=ax, height=4.5)
        turn = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(turn.real, turn.imag, **GUIDE)
        model, loop = roots(self.transition), roots(self.closed_loop)
        ax.scatter(model.real, model.imag, marker="x", color=DATA, label="model, T")
        colours = [BLUE if abs(root) < 1 else RED for root in loop]
        label = "filter's error, (I − GZ)T"
        ax.scatter(loop.real, loop.imag, facecolors="none", edgecolors=colours, label=label)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set(xlabel="real part", ylabel="imaginary part")
        ax.set_title("Roots", loc="left")
        ax.margins(0.2)
        legend(ax, "upper left")
        return figure
