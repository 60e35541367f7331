"""In a bracket every longer exposure is a reference, where it does not clip."""

import numpy as np
import pytest

import dndx
from tests.sources.frames import cli
from tests.truth.bursts import write_frame
from tests.truth.simulated import shoot


def first_pair(store):
    pairs = dndx.open_pairs(store)
    return pairs.isel(pair=list(pairs.name.values).index("0")).compute()


@pytest.mark.parametrize(
    ("gains", "jitter"), [((0.1, 0.4, 1.6, 6), 0), ((0.25, 1, 2, 4), 0.4)], ids=["tripod", "moved"]
)
def test_a_bracket_beats_each_single_reference(tmp_path, gains, jitter):
    frames = []
    for n, gain in enumerate(gains):
        changes = {"gain": gain, "shift": (jitter * n, -jitter * n)}
        frames.append(shoot(noise=(6e-4, 2e-6), changes=changes, seed=n))
        write_frame(tmp_path / f"all/{n}.dng", frames[-1], exposure_time=gain / 100)
    made = dndx.run(tmp_path / "all", tmp_path / "store", bracket=True).made
    references = {p.noisy.name: "".join(r.name for r in p.references) for p in made}
    assert references == {"0": "321", "1": "32", "2": "3"}
    ours, noisy = first_pair(tmp_path / "store"), frames[0]
    assert ours.valid.mean() > 0.9
    np.testing.assert_allclose(ours.alpha1, gains[0] / gains[-1], rtol=0.04)
    assert ours.truth_psnr == pytest.approx(noisy.psnr(ours.ground_truth, ours.valid), abs=2)
    for n in (1, 2, 3):
        for kept in (0, n):
            write_frame(tmp_path / f"{n}/{kept}.dng", frames[kept], exposure_time=gains[kept] / 100)
        dndx.run(tmp_path / str(n), tmp_path / f"{n}.zarr")
        single = first_pair(tmp_path / f"{n}.zarr")
        valid = single.valid & ours.valid
        assert noisy.psnr(ours.ground_truth, valid) > noisy.psnr(single.ground_truth, valid)

    assert not dndx.make_ground_truth(tmp_path / "store").made
    assert cli("ground-truth", tmp_path / "store", "--no-bracket").exit_code == 0
    assert {len(p.references) for p in dndx.make_ground_truth(tmp_path / "store").kept} == {1}


def test_the_shared_bracket(shared_data, tmp_path):
    made = dndx.run(shared_data / "bracket/catalog.csv", tmp_path / "store", bracket=True).made
    pairs = {pair.noisy.name: pair for pair in made}
    assert sorted(len(pair.references) for pair in made) == [1, 2, 3, 4]
    assert pairs["25ms"].summary.fractions["valid"] > 0.8
    for pair in made:
        greens = pair.summary.alpha1[1:3]
        np.testing.assert_allclose(greens, pair.noisy.exposure_time / 0.5, rtol=0.1)
