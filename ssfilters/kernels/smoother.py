"""The backward pass of the Rauch-Tung-Striebel smoother, in the form that inverts no covariance.

Write an update as a⁺ = a + P u and P⁺ = P − P U P. With L = T (I − P U),

    r ← u + L' r          N ← U + L' N L

and the smoothed moments are a + P r and P − P N P.
"""

from ssfilters.arrays import Matrix, Stack
from ssfilters.kernels.compilation import entry, kernel


@kernel
def _product(first: Matrix, second: Matrix, out: Matrix) -> None:
    """out ← A' B."""
    size = out.shape[0]
    for i in range(size):
        line = out[i]
        for j in range(size):
            line[j] = 0.0
        for k in range(size):
            weight, source = first[k, i], second[k]
            if weight != 0.0:
                for j in range(size):
                    line[j] += weight * source[j]


@entry
def smooth_backward(loops: Stack, shifts: Matrix, weights: Stack, r: Matrix, n: Stack, work: Matrix) -> None:
    """Fill r[t] and N[t] for each date t from L, u and U.

    Their last entries, one past the dates, are given.
    """
    size = work.shape[0]
    for t in range(loops.shape[0] - 1, -1, -1):
        loop, later = loops[t], n[t + 1]
        _product(later, loop, work)
        _product(loop, work, n[t])
        for i in range(size):
            r[t, i] = shifts[t, i]
            for j in range(size):
                r[t, i] += loop[j, i] * r[t + 1, j]
            for j in range(i + 1):
                n[t, i, j] = n[t, j, i] = 0.5 * (n[t, i, j] + n[t, j, i]) + weights[t, i, j]
