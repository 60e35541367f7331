"""The leading eigenvectors of many small symmetric matrices, one in each of the `Lanes`.

At 50 by 50, LAPACK spends its time on short loops. This is the classical method of Bowdler, Martin,
Reinsch and Wilkinson (1968): Householder's reduction, then QL with explicit shifts. It needs no
search for negligible elements, so all eight matrices can take the same steps. The reflections and
rotations are noted, and then applied only to the few vectors that are wanted.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from dndx.kernels.compile import compiled
from dndx.kernels.lanes import LANES, bits, load, store
from dndx.kernels.types import Array

_TOLERANCE = 1e-9  # of the matrix's size, for an element beside the diagonal
_MOST_SWEEPS = 30  # for one eigenvalue; two or three are usual
_ROWS_AT_ONCE = 3
_TINY = 1e-140  # keeps a division by zero away, and its square is still a normal number


def leading_eigenvectors(matrices: Array, floors: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """The eigenvalues of each (n, n) matrix that exceed its floor, and their vectors as rows.

    They are (matrix, k) and (matrix, k, n), unsorted, and filled up with zeros.

    >>> values, vectors = leading_eigenvectors(np.array([[[2.0, 1], [1, 2]]]), np.array([2]), float)
    >>> values.round(6), abs(vectors).round(3)
    (array([[3.]]), array([[[0.707, 0.707]]]))
    """
    values, vectors = np.zeros(matrices.shape[:2]), np.zeros(matrices.shape, dtype)
    matrices, floors = np.ascontiguousarray(matrices, float), np.ascontiguousarray(floors, float)
    most = _solve(matrices, floors, values, vectors)
    return values[:, :most], vectors[:, :most]


@compiled
def _solve(matrices: Array, floors: Array, values: Array, vectors: Array) -> int:
    count, n, _ = matrices.shape
    work, diagonal, beside = np.empty((n, n, LANES)), np.empty((n, LANES)), np.empty((n, LANES))
    wanted = np.empty((n + _ROWS_AT_ONCE, n, LANES), vectors.dtype)
    reflection = np.empty((n, LANES), vectors.dtype)
    rotations = np.empty((_MOST_SWEEPS * n * n, LANES), vectors.dtype)
    tops, batch, most = np.empty(_MOST_SWEEPS * n, np.int64), np.empty(LANES, np.int64), 0
    for first in range(0, count, LANES):
        for lane in range(LANES):
            batch[lane] = min(first + lane, count - 1)  # the last one fills the lanes up
        _interleave(matrices, batch, work)
        _tridiagonalise(work, diagonal, beside)
        sweeps, end = _diagonalise(diagonal, beside, rotations, tops)
        found = _choose(diagonal, floors, batch, values, wanted)
        _rotate(wanted, found, rotations, end, tops[:sweeps])
        _reflect(wanted, found, work, reflection)
        _separate(wanted, found, batch, vectors)
        most = max(most, found)
    return most


@compiled
def _interleave(matrices: Array, batch: Array, work: Array) -> None:
    for i in range(len(work)):
        for lane in range(LANES):
            row = matrices[batch[lane], i]
            for j in range(i + 1):
                work[i, j, lane] = row[j]


@compiled
def _tridiagonalise(work: Array, diagonal: Array, beside: Array) -> None:
    """From the lower triangle. Row i then holds the u of its reflection I - u uᵀ.

    `beside[i]` is the element between `diagonal[i]` and the next.
    """
    n = len(work)
    stride, product = n * LANES, np.empty((n, LANES))
    zero = 0 * load(work, 0)
    store(beside, (n - 1) * LANES, zero)
    for i in range(n - 1, 0, -1):
        row, end = i * stride, i * LANES
        squares = zero
        for k in range(0, end, LANES):
            squares += load(work, row + k) * load(work, row + k)
        last = load(work, row + end - LANES)
        norm = math.copysign(math.sqrt(squares), last)
        store(diagonal, end, load(work, row + end))
        store(beside, end - LANES, zero - norm)
        store(work, row + end - LANES, last + norm)
        scale = (squares > _TINY) / math.sqrt(squares + last * norm + _TINY**2)
        for k in range(0, end, LANES):
            store(work, row + k, scale * load(work, row + k))
        for j in range(i):  # product = A u
            u, at = load(work, row + j * LANES), j * stride
            total = u * load(work, at + j * LANES)
            for k in range(0, j * LANES, LANES):
                element = load(work, at + k)
                total += element * load(work, row + k)
                store(product, k, load(product, k) + element * u)
            store(product, j * LANES, total)
        along = zero
        for k in range(0, end, LANES):
            along += load(product, k) * load(work, row + k)
        for j in range(i):  # A -= u qᵀ + q uᵀ
            u, at = load(work, row + j * LANES), j * stride
            q = load(product, j * LANES) - 0.5 * along * u
            store(product, j * LANES, q)
            for k in range(0, (j + 1) * LANES, LANES):
                changed = load(work, at + k) - u * load(product, k) - q * load(work, row + k)
                store(work, at + k, changed)
    store(diagonal, 0, load(work, 0))


@compiled
def _diagonalise(diagonal: Array, beside: Array, rotations: Array, tops: Array) -> tuple[int, int]:
    """QL sweeps from the bottom up to `tops`. Returns their number, and the end of `rotations`."""
    n, sweeps, end = len(diagonal), 0, 0
    last = (n - 1) * LANES
    size = zero = 0 * load(diagonal, 0)
    for k in range(0, n * LANES, LANES):
        size += abs(load(diagonal, k)) + abs(load(beside, k))
    for top in range(0, last, LANES):
        for _ in range(_MOST_SWEEPS):
            first, coupling = load(diagonal, top), load(beside, top)
            if not bits(abs(coupling) > _TOLERANCE * size):
                break
            # Wilkinson's shift: the eigenvalue of the first 2 by 2 block nearer to its corner.
            half = 0.5 * (load(diagonal, top + LANES) - first)
            root = math.sqrt(half * half + coupling * coupling + _TINY**2)
            shift = first - coupling * coupling / (half + math.copysign(root, half))
            pivot, cosine, sine = load(diagonal, last) - shift, zero + 1, zero
            for k in range(last - LANES, top - LANES, -LANES):
                element, below = load(diagonal, k) - shift, load(beside, k)
                turned_below, turned_pivot = cosine * below, cosine * pivot
                pivot += math.copysign(zero + _TINY, pivot)
                length = math.sqrt(pivot * pivot + below * below)
                store(beside, k + LANES, sine * length)
                inverse = 1 / length
                cosine, sine = pivot * inverse, below * inverse
                pivot = cosine * element - sine * turned_below
                turned_element = sine * (cosine * turned_below + sine * element)
                store(diagonal, k + LANES, turned_pivot + turned_element + shift)
                store(rotations, end, cosine)
                store(rotations, end + LANES, sine)
                end += 2 * LANES
            store(beside, top, sine * pivot)
            store(diagonal, top, cosine * pivot + shift)
            tops[sweeps] = top
            sweeps += 1
    return sweeps, end


@compiled
def _choose(diagonal: Array, floors: Array, batch: Array, values: Array, wanted: Array) -> int:
    """A unit vector for each eigenvalue above its floor. Returns the most that a matrix has."""
    most = 0
    for at in range(0, wanted.size, LANES):
        store(wanted, at, 0.0)
    for lane in range(LANES):
        found = 0
        for k in range(len(diagonal)):
            if diagonal[k, lane] > floors[batch[lane]]:
                values[batch[lane], found], wanted[found, k, lane] = diagonal[k, lane], 1
                found += 1
        most = max(most, found)
    return most


@compiled
def _rotate(wanted: Array, found: int, rotations: Array, end: int, tops: Array) -> None:
    """Undo the sweeps. Each rotation waits for the one before, so three vectors go together."""
    stride = wanted.shape[1] * LANES
    last = stride - LANES
    for one in range(0, found * stride, _ROWS_AT_ONCE * stride):
        two, three, at = one + stride, one + 2 * stride, end
        for sweep in range(len(tops) - 1, -1, -1):
            top = tops[sweep]
            a, b, c = load(wanted, one + top), load(wanted, two + top), load(wanted, three + top)
            for k in range(top + LANES, stride, LANES):
                at -= 2 * LANES
                cosine, sine = load(rotations, at), load(rotations, at + LANES)
                x, y, z = load(wanted, one + k), load(wanted, two + k), load(wanted, three + k)
                store(wanted, one + k - LANES, sine * x + cosine * a)
                store(wanted, two + k - LANES, sine * y + cosine * b)
                store(wanted, three + k - LANES, sine * z + cosine * c)
                a, b, c = cosine * x - sine * a, cosine * y - sine * b, cosine * z - sine * c
            store(wanted, one + last, a)
            store(wanted, two + last, b)
            store(wanted, three + last, c)


@compiled
def _reflect(wanted: Array, found: int, work: Array, u: Array) -> None:
    """Undo the reduction."""
    stride = len(work) * LANES
    for i in range(1, len(work)):
        for k in range(0, i * LANES, LANES):
            store(u, k, load(work, i * stride + k))
        for row in range(0, found * stride, stride):
            along = load(u, 0) * load(wanted, row)
            for k in range(LANES, i * LANES, LANES):
                along += load(u, k) * load(wanted, row + k)
            for k in range(0, i * LANES, LANES):
                store(wanted, row + k, load(wanted, row + k) - along * load(u, k))


@compiled
def _separate(wanted: Array, found: int, batch: Array, vectors: Array) -> None:
    for i in range(found):
        for lane in range(LANES):
            row = vectors[batch[lane], i]
            for k in range(len(row)):
                row[k] = wanted[i, k, lane]
