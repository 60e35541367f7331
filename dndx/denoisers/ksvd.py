"""K-SVD: Elad and Aharon, "Image denoising via sparse and redundant representations over learned
dictionaries", IEEE TIP 2006. The dictionary is learnt from the noisy plane itself.
"""

from collections.abc import Mapping

import numpy as np

from dndx.denoisers.common.patches import coverage, extract, overlap_add, unit_rows
from dndx.denoisers.common.pursuit import sparse_codes
from dndx.denoisers.common.scaling import standardise
from dndx.kernels.types import Array

_SIZE = 8
_ATOMS_ACROSS = 16
_ERROR = (1.15 * _SIZE) ** 2
_TRUST = 10.0  # Over σ of 255: the weight of the noisy pixel, against 1 for each patch on it.
_PATCHES_AT_ONCE = 8192
_MOST_EXAMPLES = 65_000
# Weak noise leaves long codes. They cost more, and each of them trains more atoms.
_MOST_COEFFICIENTS = 150_000
_TRIAL_EXAMPLES = 500


def denoise(noisy: Array, nlf: Mapping[str, float]) -> Array:
    """Code every patch down to the noise, and average the codes' patches with the noisy plane."""
    scaled = standardise(noisy, nlf["sigma"])
    patches = extract(scaled.plane, _SIZE)
    means = patches.mean(axis=1, keepdims=True)
    patches -= means
    atoms = _overcomplete_dct()
    rounds = 5 if scaled.level <= 5 else 10
    atoms = learn_dictionary(_examples(patches, atoms), atoms, _ERROR, rounds)
    for start in range(0, len(patches), _PATCHES_AT_ONCE):
        batch = slice(start, start + _PATCHES_AT_ONCE)
        codes = sparse_codes(patches[batch], atoms, _ERROR)
        # The longer a code, the less of what it leaves over is noise: that share is given back.
        signal = np.count_nonzero(codes, axis=1, keepdims=True) / _SIZE**2
        patches[batch] += (1 - signal) * (codes @ atoms - patches[batch]) + means[batch]
    trust = _TRUST / scaled.level
    total = overlap_add(patches, noisy.shape, _SIZE) + trust * scaled.plane
    return scaled.restore(total / (coverage(noisy.shape, _SIZE) + trust))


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
