"""Gains made of a transition's leading modes, and the rules that prove them stable.

A gain here corrects the prediction that a transition T has just made, so the error moves by (I − G Z) T.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array
from ssfilters.theory.model_error import leading_schur
from ssfilters.theory.steady import Plant

GAINS = ("modal", "inverse", "lagged", "partial", "fixed")
BASES = ("singular", "schur")
RANK = 1e-9


class Modes(NamedTuple):
    """T's leading part is left·core·right'.

    `rest` is the largest singular value, or root, that is left out.
    """

    left: Array
    core: Array
    right: Array
    rest: float

    @property
    def truncated(self) -> Array:
        """T's leading part."""
        return self.left @ self.core @ self.right.T


def leading_modes(transition: Array, rank: int, basis: str) -> Modes:
    """Return the leading singular or Schur modes."""
    if basis == "schur":
        vectors = leading_schur(transition, rank)
        moduli = np.append(np.sort(np.abs(linalg.eigvals(transition)))[::-1], 0.0)
        return Modes(vectors, vectors.T @ transition @ vectors, vectors, float(moduli[vectors.shape[1]]))
    left, values, right = np.linalg.svd(transition)
    return Modes(left[:, :rank], np.diag(values[:rank]), right[:rank].T, float(np.append(values, 0.0)[rank]))


def pseudo_inverse(matrix: Array, size: float | None = None) -> Array:
    """Return the pseudo-inverse, with the rank judged against `size` or the matrix's own norm."""
    return np.asarray(
        linalg.pinv(matrix, atol=RANK * (np.linalg.norm(matrix) if size is None else size), rtol=0)
    )


def modal_coefficients(modes: Modes, design: Array, basis: str) -> Array:
    """Return Kₑ of G = U₁ Kₑ: (Z U₁)⁺, or the Schur modes' own Kalman gain if Z U₁ lacks the rank."""
    shown = design @ modes.left
    inverse = pseudo_inverse(shown, float(np.linalg.norm(design)))
    if basis == "singular" or np.allclose(inverse @ shown, np.eye(len(inverse))):
        return inverse
    plant = Plant(shown, modes.core, 1e-6 * np.sum(design**2) * np.eye(len(design)), np.eye(len(inverse)))
    cov = plant.steady_cov(1.0)
    return inverse if cov is None else plant.gain(cov)


def direct_gain(kind: str, modes: Modes, design: Array, basis: str) -> Array:
    """Return one of the gains that need no memory: "modal", "inverse" or "fixed"."""
    if kind == "modal":
        return modes.left @ modal_coefficients(modes, design, basis)
    if kind == "inverse":
        return pseudo_inverse(design)
    root = modes.left @ modes.core
    return root @ pseudo_inverse(design @ root, float(np.linalg.norm(design) * np.linalg.norm(root)))


def stacked_design(
    designs: Sequence[Array] | Array, transitions: Sequence[Array] | Array
) -> tuple[Array, Array]:
    """Return O = [Z₀; Z₁T₀; Z₂T₁T₀; …], and the product of the transitions, which are one fewer."""
    carried, rows = np.eye(designs[0].shape[1]), [designs[0]]
    for design, transition in zip(designs[1:], transitions, strict=True):
        carried = transition @ carried
        rows.append(design @ carried)
    return np.vstack(rows), carried


def lagged_update(designs: Array, transitions: Array) -> Array:
    """Return the map from a window's residuals to the newest correction and the residuals that stay."""
    stack, carried = stacked_design(designs, transitions)
    inverse = pseudo_inverse(stack)
    return np.vstack([carried @ inverse, (np.eye(len(stack)) - stack @ inverse)[len(designs[0]) :]])


def unseen(rows: Array, vectors: Array) -> list[int]:
    """Return the positions of the unit vectors that do not lie in the row space."""
    missed = vectors - pseudo_inverse(rows) @ (rows @ vectors)
    return [int(k) for k in np.flatnonzero(np.linalg.norm(missed, axis=0) > 1e-7)]
