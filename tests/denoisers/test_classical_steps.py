import numpy as np
import pytest

from dndx.denoisers import ksvd, ncsr, wnnm
from dndx.denoisers.common.eigen import leading_eigenvectors
from dndx.denoisers.common.patches import unit_rows
from dndx.denoisers.ksvd import sparse_codes


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def plain_pursuit(signal, atoms, error):
    chosen, code = [], np.zeros(len(atoms))
    while np.sum((residual := signal - code @ atoms) ** 2) > error:
        chosen.append(np.abs(atoms @ residual).argmax())
        code[chosen] = np.linalg.lstsq(atoms[chosen].T, signal)[0]
    return code


def test_pursuit_agrees_with_least_squares_at_each_step(rng):
    atoms = unit_rows(rng.normal(size=(40, 16)))
    signals = rng.normal(size=(30, 16)) * np.geomspace(0.1, 300, 30)[:, None]
    expected = [plain_pursuit(signal, atoms, 4.0) for signal in signals]
    np.testing.assert_allclose(sparse_codes(signals, atoms, 4.0), expected, rtol=1e-5)


def test_pursuit_stops_where_the_atoms_reach_no_further():
    assert sparse_codes(np.array([[3.0, 0, 5]]), np.eye(3)[[0, 0, 1]], 1.0).tolist() == [[3, 0, 0]]


def test_ksvd_recovers_the_atoms_that_made_the_signals(rng):
    hidden = unit_rows(rng.normal(size=(20, 16)))
    signals = np.einsum(
        "ij,ijk->ik", rng.normal(0, 5, (1500, 2)), hidden[rng.integers(20, size=(1500, 2))]
    ).astype(np.float32)
    start = unit_rows(hidden + rng.normal(0, 0.25, hidden.shape))
    learnt = ksvd.learn_dictionary(signals, start, error=12.0, rounds=20)
    assert np.median(np.abs(hidden @ start.T).max(axis=1)) < 0.8
    assert np.median(np.abs(hidden @ learnt.T).max(axis=1)) > 0.99


@pytest.mark.parametrize("count", [20, 60])
def test_wnnm_keeps_a_strong_singular_value_as_the_closed_form_says(rng, count):
    """The reweighting tends to the larger root of x = s − C / x, and to 0 where there is none."""
    left = np.linalg.qr(np.c_[np.ones(count), rng.normal(size=(count, 2))]).Q[:, 1:]
    right = np.linalg.qr(rng.normal(size=(36, 2))).Q.T
    mean = rng.normal(size=36)
    group = mean + left @ np.diag([40.0, 5.0]) @ right
    kept = (40 + np.sqrt(40**2 - 4 * np.sqrt(8 * count))) / 2
    expected = mean + kept * np.outer(left[:, 0], right[0])
    np.testing.assert_allclose(wnnm.shrink(group[None], np.ones(1))[0], expected, atol=1e-5)


def test_ncsr_moves_a_code_to_its_neighbours_unless_they_differ_beyond_the_noise():
    codes = np.array([[[10.5, 13.0], [9.5, 7.0]]])
    shrunk = ncsr.centralise(codes, np.array([[0.5, 0.5]]), variance=1.0, strength=1.0)
    np.testing.assert_allclose(shrunk, [[10.0, 13 - np.sqrt(2 / (3**2 - 1))]])


@pytest.mark.parametrize("n", [1, 2, 7, 49])
def test_leading_eigenvectors_are_lapacks_for_any_rank_and_scale(rng, n):
    stacks = rng.normal(size=(11, 60, n)) * np.geomspace(1e-3, 1e4, 11)[:, None, None]
    stacks[0] = 0
    stacks[1, :, n // 2 :] = 0
    stacks[2] = stacks[2, :1]
    stacks[3, :, 0] *= 1e3
    matrices = stacks.mT @ stacks
    matrices[4] = np.diag(np.arange(n) % 3)  # equal eigenvalues, and nothing to rotate
    floors = 0.9 * np.trace(matrices, axis1=1, axis2=2) / n
    found = leading_eigenvectors(matrices, floors, float)
    for matrix, floor, values, vectors in zip(matrices, floors, *found, strict=True):
        expected, theirs = np.linalg.eigh(matrix)
        leading = theirs[:, expected > floor]
        np.testing.assert_allclose(np.sort(values[values > 0]), expected[expected > floor])
        np.testing.assert_allclose(vectors.T @ vectors, leading @ leading.T, atol=1e-5)


@pytest.mark.parametrize("count", [30, 70])
def test_wnnm_loses_nothing_by_finding_only_the_leading_vectors(rng, count):
    groups = rng.normal(size=(9, count, 49)) * np.geomspace(0.3, 30, 49)
    variance = rng.uniform(0.1, 3, 9)
    mean = groups.mean(axis=1, keepdims=True)
    left, singular, right = np.linalg.svd(groups - mean, full_matrices=False)
    clean = singular * wnnm._gains(singular**2, count, variance[:, None])
    assert 0.1 < np.mean(clean > 0) < 0.9
    expected = mean + (left * clean[:, None]) @ right
    np.testing.assert_allclose(wnnm.shrink(groups, variance), expected, atol=1e-3)
