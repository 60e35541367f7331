"""Orthogonal matching pursuit.

scikit-learn's loops over the signals in Python, which is too slow for every patch of an image in
every round of training.
"""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

_SIGNALS_AT_ONCE = 2048


def sparse_codes(signals: Array, atoms: Array, error: float) -> Array:
    """Codes for which `codes @ atoms` is within a squared distance `error` of each signal.

    Signals and atoms are rows, and atoms have unit length.

    >>> sparse_codes(np.array([[3.0, 0.5, -2.0]]), np.eye(3), error=1.0).tolist()
    [[3.0, 0.0, -2.0]]
    """
    # The error left is a difference of energies, which float32 would lose under weak noise.
    atoms = atoms.astype(np.float64)
    gram, length = atoms @ atoms.T, atoms.shape[1]
    codes = np.zeros((len(signals), len(atoms)), np.float32)
    scratch = np.empty((length, len(atoms))), np.empty(length), np.empty(length, np.int64)
    for start in range(0, len(signals), _SIGNALS_AT_ONCE):
        batch = signals[start : start + _SIGNALS_AT_ONCE].astype(np.float64)
        excess = np.einsum("ij,ij->i", batch, batch) - error
        busy = np.flatnonzero(excess > 0)
        _pursue(batch[busy] @ atoms.T, excess[busy], gram, start + busy, codes, *scratch)
    return codes


@compiled
def _pursue(
    correlations: Array,
    excesses: Array,
    gram: Array,
    rows: Array,
    codes: Array,
    basis: Array,
    along: Array,
    chosen: Array,
) -> None:
    """Gram-Schmidt on the chosen atoms, where a vector is known by its products with all atoms."""
    atoms = len(gram)
    for i in range(len(rows)):
        excess, used = excesses[i], 0
        while excess > 0 and used < len(chosen):
            best, largest = 0, 0.0
            for k in range(atoms):
                if abs(correlations[i, k]) > largest:
                    best, largest = k, abs(correlations[i, k])
            for k in range(atoms):
                basis[used, k] = gram[best, k]
            for j in range(used):
                overlap = basis[j, best]
                for k in range(atoms):
                    basis[used, k] -= overlap * basis[j, k]
            if basis[used, best] < 1e-9:  # The atoms chosen so far already span this one.
                break
            scale = 1 / np.sqrt(basis[used, best])
            step = correlations[i, best] * scale
            for k in range(atoms):
                basis[used, k] *= scale
                correlations[i, k] -= step * basis[used, k]
            along[used], chosen[used] = step, best
            excess -= step * step
            used += 1
        for j in range(used - 1, -1, -1):  # Back from the orthogonal basis to the atoms.
            for later in range(j + 1, used):
                along[j] -= basis[j, chosen[later]] * along[later]
            along[j] /= basis[j, chosen[j]]
            codes[rows[i], chosen[j]] = along[j]
