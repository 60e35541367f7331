"""Soft saturation is found, and a bright sky, a wall or a chart is not taken for it."""

from functools import cache

import numpy as np
import pytest
import skimage.data

import dndx
from dndx.simulation.pair import Changes, simulate_pair
from dndx.sources.inspection.response import with_scene_clip_levels
from dndx.store.captures import update_origin
from dndx.store.store import Store
from tests.sources.frames import counts_of, dng, read, stored


@cache
def light(scene):
    """Mosaics of a scene, before and after the camera and a ball moved."""
    picture = skimage.data.rocket() if scene == "sky" else scene
    changes = Changes(shift=(2.3, 1.2), moved_object=True)
    pair = simulate_pair(picture, noise=(0, 0), reference_noise=(0, 0), changes=changes)
    return np.array([pair.sensor.colour_filter.merge(p) for p in (pair.reference, pair.latent)])


def exposed(scene, share, level):
    """So that this share of the green pixels is brighter than the level."""
    return light(scene) * level / np.quantile(light(scene)[0, ::2, 1::2], 1 - share)


def shoot(path, intensity, beta1=2e-5, wells=None, knee=24, **tags):
    values = np.random.default_rng(list(path.name.encode())).normal(
        intensity, (beta1 * intensity) ** 0.5
    )
    if wells is not None:
        values /= (1 + (values.clip(0) / wells) ** knee) ** (1 / knee)
    return dng(path, counts_of(values, sigma=1e-4), **tags)


def wells_of(level, spread):
    return np.random.default_rng(0).normal(level, level * spread, (256, 384))


@pytest.mark.parametrize(
    ("level", "spread", "knee"), [(0.78, 0, 24), (0.6, 0, 8), (0.78, 0.03, 24)]
)
def test_one_frame_shows_soft_saturation(tmp_path, level, spread, knee):
    reference, _ = exposed("photograph", 0.15, 1)
    capture, _ = read(
        shoot(tmp_path / "a.dng", reference, wells=wells_of(level, spread), knee=knee)
    )
    assert 0.85 * level < capture.clip[1, 1] < level * (1 - spread)


@pytest.mark.parametrize(("level", "spread", "knee"), [(0.78, 0.06, 12), (0.5, 0.01, 6)])
def test_a_shorter_exposure_shows_where_the_response_bends(tmp_path, level, spread, knee):
    reference, noisy = exposed("grass", 0.2, 1.2 * level)
    sensor = {"wells": wells_of(level, spread), "knee": knee}
    shoot(tmp_path / "shoot/s/long.dng", reference, exposure_time=1, **sensor)
    dndx.ingest(tmp_path / "shoot", tmp_path / "store")
    shoot(tmp_path / "shoot/s/short.dng", noisy / 4, exposure_time=0.25, **sensor)
    dndx.ingest(tmp_path / "shoot", tmp_path / "store")
    long, short = stored(tmp_path / "store").values()
    at_three_percent = 0.97 * level * (0.97**-knee - 1) ** (1 / knee)
    assert long.clip[1, 1] == pytest.approx(at_three_percent, rel=0.12)
    assert "clip_level" in long.details.warnings[0]
    assert short.clip_high == (16383,) * 4
    assert dndx.ingest(tmp_path / "shoot", tmp_path / "store").kept[0].group == long.group
    dndx.ingest(tmp_path / "shoot", tmp_path / "store", clip_level=16000)
    assert stored(tmp_path / "store")["s/long"].clip_high == (16000,) * 4


@pytest.mark.parametrize("knows_own_level", [True, False])
@pytest.mark.parametrize("is_replaced", [True, False])
def test_a_lowered_level_goes_back_with_its_evidence(tmp_path, is_replaced, knows_own_level):
    reference, noisy = exposed("grass", 0.2, 0.6)
    sensor = {"wells": wells_of(0.5, 0.01), "knee": 6}
    source, store = tmp_path / "shoot", tmp_path / "store"
    shoot(source / "s/long.dng", reference, exposure_time=1, **sensor)
    (alone,) = dndx.ingest(source, store).added
    short = shoot(source / "s/short.dng", noisy / 4, exposure_time=0.25, **sensor)
    (lowered,) = dndx.ingest(source, store).kept
    assert lowered.clip_high[1] < alone.clip_high[1]
    if not knows_own_level:
        update_origin(Store.open(store), lowered.with_details(own_clip_high=None))
    assert not dndx.ingest(source, store).added
    now = stored(store)["s/long"]
    assert (now.group, now.details.warnings) == (lowered.group, lowered.details.warnings)
    short.unlink()
    if is_replaced:
        shoot(short, noisy, exposure_time=1, **sensor)
    dndx.ingest(source, store, prune=True)
    now = stored(store)["s/long"]
    assert (now, now.group, now.details.warnings) == (alone, alone.group, alone.details.warnings)


@pytest.mark.parametrize("scene", ["photograph", "sky", "chart"])
@pytest.mark.parametrize(("beta1", "gain"), [(1e-2, 1), (2e-5, 0.25), (2e-5, 0.01)])
def test_a_linear_sensor_raises_no_alarm(tmp_path, scene, beta1, gain):
    pixel_gain = np.random.default_rng(0).normal(1, 0.01, (256, 384))
    for top in (0.5, 0.85):
        reference, noisy = exposed(scene, 0.03, top) * pixel_gain
        paths = shoot(tmp_path / "a.dng", reference), shoot(tmp_path / "b.dng", noisy * gain, beta1)
        captures = [read(path, scene="s")[0] for path in paths]
        assert [c.clip_high for c in captures] == [(16383,) * 4] * 2
        assert with_scene_clip_levels(captures) == captures


@pytest.mark.parametrize("corner", [(0, 0), (250, 0), (500, 300), (0, 640)])
def test_any_part_of_the_real_room_saturates_near_150(shared_data, tmp_path, corner):
    rows = ["path,scene,iso,exposure_time,cfa,black_level,white_level"]
    for n, path in enumerate(sorted((shared_data / "mono_room").glob("*.raw"))[2::2]):
        counts = np.fromfile(path, "u1").reshape(1024, 1280)
        np.save(tmp_path / f"{n}.npy", counts[corner[0] :, corner[1] :][:512, :640])
        rows.append(f"{n}.npy,room,100,{4**n},mono,0,255")
    (tmp_path / "list.csv").write_text("\n".join(rows))
    dndx.ingest(tmp_path / "list.csv", tmp_path / "store")
    # Against a quarter of the light, the response is straight up to 130 counts and flat from 170.
    assert 125 < stored(tmp_path / "store")["room/1"].clip_high[0] < 165
