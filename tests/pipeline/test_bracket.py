"""In a bracket every longer exposure is a reference, where it does not clip."""

import numpy as np
import pytest

import dndx
from tests.sources.frames import cli
from tests.truth.bursts import pairs_of, write_frame
from tests.truth.simulated import shoot

NOISE = (6e-4, 2e-6)


def write_bracket(folder, gains, jitter=0.0):
    frames = []
    for n, gain in enumerate(gains):
        changes = {"gain": gain, "shift": (jitter * n, -jitter * n)}
        frames.append(shoot(shape=(192, 256), noise=NOISE, changes=changes, seed=n))
        write_frame(folder / f"{n}.dng", frames[-1], exposure_time=gain / 100)
    return frames


@pytest.mark.parametrize(
    ("gains", "jitter"),
    [((0.1, 0.4, 1.6, 6), 0), ((0.25, 1, 2, 4), 0.4), ((0.9, 2, 4, 10), 0)],
    ids=["tripod", "moved", "mostly clipped"],
)
def test_every_shorter_frame_gets_a_truth_whose_claim_holds(tmp_path, gains, jitter):
    frames = write_bracket(tmp_path / "s", gains, jitter)
    made = dndx.run(tmp_path / "s", tmp_path / "store", bracket=True).made
    references = {p.noisy.name: "".join(r.name for r in p.references) for p in made}
    assert references == {"0": "321", "1": "32", "2": "3"}
    pairs = pairs_of(tmp_path / "store")
    assert pairs[0].valid.mean() > 0.88
    for n, pair in pairs.items():
        np.testing.assert_allclose(pair.alpha1, gains[n] / gains[-1], rtol=0.04)
        real = frames[n].psnr(pair.ground_truth, pair.valid)
        assert pair.truth_psnr == pytest.approx(real, abs=1.5)


def test_a_bracket_beats_each_single_reference(tmp_path):
    gains, store = (0.1, 0.4, 1.6, 6), tmp_path / "store"
    noisy = write_bracket(tmp_path / "s", gains)[0]
    dndx.run(tmp_path / "s", store, bracket=True)
    ours = pairs_of(store)[0]
    assert not dndx.make_ground_truth(store).made
    assert cli("ground-truth", store, "--no-bracket").exit_code == 0
    for longest in (3, 2, 1):
        (pair, *_) = dndx.make_ground_truth(store).kept
        assert [reference.name for reference in pair.references] == [str(longest)]
        single = pairs_of(store)[0]
        valid = single.valid & ours.valid
        assert noisy.psnr(ours.ground_truth, valid) > noisy.psnr(single.ground_truth, valid)
        if longest > 1:
            (tmp_path / f"s/{longest}.dng").unlink()
            dndx.run(tmp_path / "s", store, prune=True)


def test_the_shared_bracket(shared_data, tmp_path):
    made = dndx.run(shared_data / "bracket/catalog.csv", tmp_path / "store", bracket=True).made
    assert sorted(len(pair.references) for pair in made) == [1, 2, 3, 4]
    for pair in made:
        greens = pair.summary.alpha1[1:3]
        np.testing.assert_allclose(greens, pair.noisy.exposure_time / 0.5, rtol=0.1)
    pairs = dndx.open_pairs(tmp_path / "store")
    pair = pairs.isel(pair=list(pairs.name.values).index("25ms")).compute()
    assert pair.valid.mean() > 0.8
    # On the paper only the frame of 50 ms does not clip. Halved, it leaves 6.5 counts².
    green = pair.isel(channel=1)
    residual = (green.noisy - green.ground_truth).where(green.valid & (green.ground_truth > 0.3))
    assert abs(255 * residual.mean()) < 0.2
    assert 255**2 * residual.var() < 7.5
