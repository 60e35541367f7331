"""K-SVD: Elad and Aharon, "Image denoising via sparse and redundant representations over learned
dictionaries", IEEE TIP 2006. The dictionary is learnt from the noisy plane itself.
"""

import numpy as np

from dndx.denoisers.common.patches import coverage, extract, overlap_add, unit_rows
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

_SIZE = 8
_ATOMS_ACROSS = 16
_ERROR = (1.15 * _SIZE) ** 2
_TRUST = 10.0  # Over σ of 255: the weight of the noisy pixel, against 1 for each patch on it.
_PATCHES_AT_ONCE = 8192
_SIGNALS_AT_ONCE = 2048
_MOST_EXAMPLES = 65_000
# Weak noise leaves long codes. They cost more, and each of them trains more atoms.
_MOST_COEFFICIENTS = 150_000
_TRIAL_EXAMPLES = 500


def denoise(noisy: Standardised) -> Array:
    """Code every patch down to the noise, and average the codes' patches with the noisy plane."""
    patches = extract(noisy.plane, _SIZE)
    means = patches.mean(axis=1, keepdims=True)
    patches -= means
    atoms = _overcomplete_dct()
    rounds = 5 if noisy.level <= 5 else 10
    atoms = learn_dictionary(_examples(patches, atoms), atoms, _ERROR, rounds)
    for start in range(0, len(patches), _PATCHES_AT_ONCE):
        batch = slice(start, start + _PATCHES_AT_ONCE)
        codes = sparse_codes(patches[batch], atoms, _ERROR)
        # The longer a code, the less of what it leaves over is noise: that share is given back.
        signal = np.count_nonzero(codes, axis=1, keepdims=True) / _SIZE**2
        patches[batch] += (1 - signal) * (codes @ atoms - patches[batch]) + means[batch]
    trust = _TRUST / noisy.level
    total = overlap_add(patches, noisy.plane.shape, _SIZE) + trust * noisy.plane
    return np.asarray(total / (coverage(noisy.plane.shape, _SIZE) + trust))


def learn_dictionary(signals: Array, atoms: Array, error: float, rounds: int) -> Array:
    """Improve `atoms` by turns of sparse coding and of refitting each atom to its users."""
    atoms = atoms.astype(np.float32)
    signals = signals[np.einsum("ij,ij->i", signals, signals) > error]  # The rest use no atom.
    for _ in range(rounds if len(signals) else 0):
        codes = sparse_codes(signals, atoms, error)
        residual = signals - codes @ atoms
        worst_fitted = iter(np.argsort(-np.einsum("ij,ij->i", residual, residual)))
        for k, used in enumerate(np.ascontiguousarray((codes != 0).T)):
            users = np.flatnonzero(used)
            if len(users):
                atoms[k], residual[users] = _refit(atoms[k], codes[users, k], residual[users])
            elif (spare := next(worst_fitted, None)) is not None:
                atoms[k] = signals[spare] / np.linalg.norm(signals[spare])
    return atoms


def _examples(patches: Array, atoms: Array) -> Array:
    """A random choice of patches whose codes hold a bounded number of coefficients."""
    order = np.random.default_rng(0).permutation(len(patches))[:_MOST_EXAMPLES]
    trial = sparse_codes(patches[order[:_TRIAL_EXAMPLES]], atoms, _ERROR)
    coefficients = max(int(np.count_nonzero(trial)), 1)
    return patches[order[: _MOST_COEFFICIENTS * len(trial) // coefficients]]


def _refit(atom: Array, weights: Array, residual: Array) -> tuple[Array, Array]:
    """One power iteration towards the best rank-one fit of what the other atoms leave over."""
    left_over = residual + np.outer(weights, atom)
    atom = weights @ left_over
    atom /= np.linalg.norm(atom)
    return atom, left_over - np.outer(left_over @ atom, atom)


def _overcomplete_dct() -> Array:
    waves = np.cos(np.outer(np.arange(_ATOMS_ACROSS), np.arange(_SIZE)) * np.pi / _ATOMS_ACROSS)
    waves[1:] -= waves[1:].mean(axis=1, keepdims=True)
    return unit_rows(np.kron(waves, waves))


def sparse_codes(signals: Array, atoms: Array, error: float) -> Array:
    """Codes for which `codes @ atoms` is within a squared distance `error` of each signal.

    This is orthogonal matching pursuit; scikit-learn's loops over the signals in Python, which is
    too slow here. Signals and atoms are rows, and atoms have unit length.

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
