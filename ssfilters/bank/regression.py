"""One step's regression over past origins, and the size of its errors.

Each array has a row for each past origin and then one for the present, which has no target and no weight.
"""

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.bank.features import Rows

# The prior is worth so many origins of full weight, in the regression and in that of the errors' size.
RIDGE, _SIZE_RIDGE = 100.0, 50.0
# How fast the weight of an origin falls with its features' distance from the present ones.
_LIKENESS = 2.0


def _standardized(features: Array, weights: Array, floors: Array | float) -> Array:
    """Return features with a weighted mean of 0 and a spread of 1. The present stays near their range."""
    low, high = features[:-1].min(axis=0), features[:-1].max(axis=0)
    shares = weights / weights.sum()
    means = shares @ features[:-1]
    centred = features - means
    centred[-1] = features[-1].clip(low - (high - low) / 2, high + (high - low) / 2) - means
    centred /= np.maximum(np.sqrt(shares @ centred[:-1] ** 2), floors)
    return np.asarray(centred)


def ridge(design: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """Return the fitted values of a weighted ridge regression."""
    roots = np.sqrt(weights)
    rows = design[:-1] * roots[:, None]
    gram = rows.T @ rows + penalty * np.eye(design.shape[1])
    return np.asarray(design @ np.linalg.solve(gram, (roots * targets) @ rows))


def cross_fitted(design: Array, targets: Array, weights: Array, penalty: float, folds: Positions) -> Array:
    """Return them with each fold's values from the other folds alone. `folds` has their bounds."""
    roots, spans = np.sqrt(weights), list(map(slice, folds[:-1], folds[1:]))
    rows = design[:-1] * roots[:, None]
    grams = np.array([rows[span].T @ rows[span] for span in spans] + [np.zeros(2 * design.shape[1:])])
    sums = np.array([(roots * targets)[span] @ rows[span] for span in spans] + [np.zeros(design.shape[1])])
    others = grams.sum(axis=0) + penalty * np.eye(design.shape[1]) - grams
    coefficients = np.linalg.solve(others, (sums.sum(axis=0) - sums)[..., None])[..., 0]
    return np.concatenate(
        [design[s] @ c for s, c in zip([*spans, slice(-1, None)], coefficients, strict=True)]
    )


def centres(rows: Rows, targets: Array, recent: Array, lasting: Array, folds: Positions) -> Array:
    """Return the mean of two robust regressions: on `recent` origins, and on `lasting` ones like today."""
    sizes, gaps = rows.sizes[:-1, 0], targets - rows.prior[:-1]

    def precise(weights: Array, factors: Array | float = 1.0) -> Array:
        # The sizes are estimates, so their power is less than a variance's.
        scaled = weights * factors / sizes**1.5
        return np.asarray(scaled * (weights.sum() / scaled.sum()))

    between = np.sqrt(recent * lasting)
    design = _standardized(rows.features, precise(between), rows.floors)
    distances = np.sum((design[:-1] - design[-1]) ** 2, axis=1)
    likeness = np.exp(-_LIKENESS * distances / (np.median(distances) + 1e-9))
    design, huber = np.column_stack([design, np.ones(len(design))]), np.ones(len(gaps))
    penalty, whole = RIDGE / 10, np.average(np.abs(gaps) / sizes + 1e-9, weights=between)
    for _ in range(2):
        errors = np.abs(gaps - ridge(design, gaps, precise(between) * huber, penalty)[:-1]) / sizes + 1e-9
        typical = np.average(errors, weights=between)
        # The less noise is left beside what the features explain, the less the prior counts.
        huber, penalty = np.minimum(typical / errors, 1.0), RIDGE * min(max(typical / whole, 0.01), 1.0) ** 3
    weightings = precise(recent), precise(lasting, likeness)
    return np.asarray(
        rows.prior
        + np.mean([cross_fitted(design, gaps, w * huber, penalty, folds) for w in weightings], axis=0)
    )


def error_sizes(rows: Rows, fitted: Array, errors: Array, weights: Array, lately: Array) -> Array:
    """Return the errors' expected size, by a regression of its logarithm. `lately` is that of the latest."""
    sizes = rows.sizes[:, :1]
    logs = np.log(np.column_stack([rows.sizes[:, 1:], lately + 0.05 * sizes[:, 0]]) / sizes)
    reaches = np.abs([fitted, fitted - rows.prior, fitted - rows.level, rows.effect]).T
    design = _standardized(np.column_stack([logs, np.log(sizes), fitted, reaches]), weights, 1e-7).clip(-4, 4)
    relative = np.abs(errors) / sizes[:-1, 0] + 1e-9
    # The offset keeps errors near zero from ruling the fit. It flattens the slopes, which the factor undoes.
    targets = np.log(relative + 0.3 * np.average(relative, weights=weights))
    targets -= np.average(targets, weights=weights)
    return np.asarray(sizes[:, 0] * np.exp(1.3 * ridge(design, targets, weights, _SIZE_RIDGE)))
