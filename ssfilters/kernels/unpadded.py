"""Arithmetic on arrays without padding, such as those that a gain rule sees, by vectors where they fit."""

from typing import Any

from ssfilters._numba.compilation import inlined
from ssfilters._numba.lanes import LANES, fma, load, store, times, total, zeros
from ssfilters._numba.records import flat
from ssfilters.arrays import Matrix, Vector


@inlined
def copy_vector(source: Vector, target: Vector) -> None:
    """Copy the entries that the two have in common."""
    for i in range(min(source.size, target.size)):
        target[i] = source[i]


@inlined
def fill(out: Vector, value: float) -> None:
    """Set every entry."""
    if out.size < LANES:
        for i in range(out.size):
            out[i] = value
        return
    for lane in range(0, out.size - LANES, LANES):
        store(out, lane, value)
    store(out, out.size - LANES, value)


@inlined
def scale_into(out: Vector, weight: float, source: Vector) -> None:
    """out ← weight·source, over the entries that the two have in common. They may be the same."""
    size = min(out.size, source.size)
    if size < LANES:
        for i in range(size):
            out[i] = weight * source[i]
        return
    # The last vector may overlap the one before it.
    last = times(weight, load(source, size - LANES))
    for lane in range(0, size - LANES, LANES):
        store(out, lane, times(weight, load(source, lane)))
    store(out, size - LANES, last)


@inlined
def add_into(out: Vector, weight: float, source: Vector) -> None:
    """out ← out + weight·source."""
    size = out.size
    if size < LANES:
        for i in range(size):
            out[i] += weight * source[i]
        return
    last = fma(weight, load(source, size - LANES), load(out, size - LANES))
    for lane in range(0, size - LANES, LANES):
        store(out, lane, fma(weight, load(source, lane), load(out, lane)))
    store(out, size - LANES, last)


@inlined
def inner(first: Vector, second: Vector) -> float:
    """Return the inner product."""
    whole, found = first.size & -LANES, 0.0
    if whole:
        line = zeros()
        for lane in range(0, whole, LANES):
            line = fma(load(first, lane), load(second, lane), line)
        found = total(line)
    for i in range(whole, first.size):
        found += first[i] * second[i]
    return found


@inlined
def _product_at(first: Matrix, second: Matrix, base: Matrix, i: int, lane: int) -> Any:
    line = load(base, (i, lane)) if base.shape[0] else zeros()
    for k in range(second.shape[0]):
        line = fma(first[i, k], load(second, (k, lane)), line)
    return line


@inlined
def add_product(first: Matrix, second: Matrix, base: Matrix, out: Matrix) -> None:
    """out ← base + first·second. A base of no rows counts as zero, and it may be `out`."""
    (rows, size), count, based = out.shape, second.shape[0], base.shape[0] > 0
    if size < LANES:
        for i in range(rows):
            for j in range(size):
                found = base[i, j] if based else 0.0
                for k in range(count):
                    found += first[i, k] * second[k, j]
                out[i, j] = found
        return
    for i in range(rows):
        last = _product_at(first, second, base, i, size - LANES)
        for lane in range(0, size - LANES, LANES):
            store(out, (i, lane), _product_at(first, second, base, i, lane))
        store(out, (i, size - LANES), last)


@inlined
def copy_whole(source: Matrix, target: Matrix) -> None:
    """Copy a matrix to one of its shape."""
    scale_into(flat(target), 1.0, flat(source))


@inlined
def copy_corner(source: Matrix, target: Matrix) -> None:
    """Copy the corner that the two have in common."""
    rows, size = min(source.shape[0], target.shape[0]), min(source.shape[1], target.shape[1])
    if size < LANES:
        for j in range(size):
            for i in range(rows):
                target[i, j] = source[i, j]
        return
    for i in range(rows):
        for lane in range(0, size - LANES, LANES):
            store(target, (i, lane), load(source, (i, lane)))
        store(target, (i, size - LANES), load(source, (i, size - LANES)))
