"""A still room is still, though its windows saturate softly, bloom and smear."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import dndx
from dndx.kernels import flags

MOVER = np.s_[200:236, 70:120]


def room(ratio, *, knee=12, bloom=0.0, smear=0.0, axis=0, mover=False):
    """A long and a short exposure of 8 bits, and the latter's mean."""
    rng, picture = np.random.default_rng(0), skimage.data.astronaut()[:256, :384, 1] / 255
    windows = np.zeros(picture.shape)
    windows[45:125, 43:141] = windows[45:125, 222:333] = 1
    light = (0.05 + 0.45 * picture**2) * (1 - windows) + 4 * windows * (0.5 + picture)
    light, wells = ndimage.gaussian_filter(light, 0.8), rng.normal(0.8, 0.016, light.shape)
    frames = []
    for time in (1, 1 / ratio):
        mean = light * time
        if mover and time == 1:
            mean[MOVER] *= 0.7
        excess = np.maximum(mean - 0.8, 0)
        mean += bloom * ndimage.gaussian_filter(excess, 6)
        mean = np.maximum(mean + smear * excess.mean(axis, keepdims=True), 0)
        values = rng.poisson(mean * 8000) / 8000
        values /= (1 + (values / wells) ** knee) ** (1 / knee)
        frames.append(np.rint(rng.normal(255 * values, 0.4)).clip(0, 255).astype("u1"))
    return frames, mean


def pair_of(folder, frames, ratio):
    rows = ["path,scene,iso,exposure_time,cfa,black_level,white_level"]
    for time, counts in zip((ratio, 1), frames, strict=True):
        np.save(folder / f"{time}.npy", counts)
        rows.append(f"{time}.npy,room,100,{time},mono,0,255")
    (folder / "list.csv").write_text("\n".join(rows))
    dndx.run(folder / "list.csv", folder / "store")
    return dndx.open_pairs(folder / "store").isel(pair=0).compute()


@pytest.mark.parametrize(
    ("ratio", "faults"),
    [
        (16, {"knee": 5}),
        (2, {"knee": 10}),  # the windows saturate in both frames
        (8, {"bloom": 0.05}),
        (8, {"smear": 0.03}),
        (4, {"smear": 0.08, "bloom": 0.02}),
        (8, {"smear": -0.015, "axis": 1}),
    ],
)
def test_only_what_moved_is_masked(tmp_path, ratio, faults):
    frames, mean = room(ratio, mover=True, **faults)
    pair = pair_of(tmp_path, frames, ratio)
    moved, valid = pair["flags"].values[0] & flags.MOVED > 0, pair.valid.values[0]
    assert moved.mean() < 0.15
    assert valid[MOVER].mean() < 0.05
    # The reference brings about 1.4 counts of noise, over the ratio.
    assert 255 * np.std((pair.ground_truth.values[0] - mean)[valid]) < max(0.4, 1.6 / ratio)


@pytest.mark.parametrize(("long", "short", "top"), [(1, 0, 300), (2, 0, 400), (4, 0, 0)])
def test_parts_of_the_real_room(shared_data, tmp_path, long, short, top):
    paths = sorted((shared_data / "mono_room").glob("*.raw"))
    frames = [np.fromfile(paths[n], "u1").reshape(1024, 1280) for n in (long, short)]
    pair = pair_of(tmp_path, [f[top : top + 512, :640] for f in frames], 2 ** (long - short))
    assert np.mean(pair["flags"].values & flags.MOVED > 0) < 0.15
