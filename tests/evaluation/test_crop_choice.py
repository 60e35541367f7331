import itertools

import numpy as np
import pytest

from dndx.errors import UsageError
from dndx.evaluation.crops import choose_boxes, in_planes
from dndx.kernels import flags
from dndx.kernels.geometry import Box
from dndx.records.scoring import CropOptions


def choose(invalid, period=(2, 2), seed=0, **options):
    return choose_boxes(invalid, period, CropOptions(**options), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(8))
def test_boxes_keep_the_phase_overlap_little_and_avoid_what_changed(seed):
    rng = np.random.default_rng(seed)
    period = [(2, 2), (6, 6), (4, 2), (1, 1)][seed % 4]
    shape = 1400 // period[0], 2100 // period[1]
    whole, invalid = Box.whole(shape), np.zeros(shape, np.uint8)
    for flag in (flags.MOVED, flags.USER, flags.OUTSIDE) * 2:
        invalid[Box(0, 0, *rng.integers(2, 40, 2)).moved(*rng.integers(shape)).within(whole)] = flag
    regions = invalid > 0
    invalid[rng.random(shape) < 0.01] |= flags.DEFECT
    boxes = choose(invalid, period, seed, size=200)
    assert len(boxes) == 20
    for box in boxes:
        assert box.shape == tuple(200 // step * step for step in period)
        assert box.top % period[0] == box.left % period[1] == 0
        assert in_planes(box, period).overlap(whole) == in_planes(box, period)
        assert not regions[in_planes(box, period).within(whole)].any()
    for first, second in itertools.combinations(boxes, 2):
        assert np.prod(first.overlap(second).shape) <= 0.1 * np.prod(first.shape)


def test_the_seed_decides_and_more_crops_extend_fewer():
    invalid = np.zeros((1400, 2100), np.uint8)
    assert choose(invalid)[:5] == choose(invalid, count=5)
    assert not set(choose(invalid)) & set(choose(invalid, seed=1))


def test_specks_block_nothing():
    invalid = np.zeros((256, 256), np.uint8)
    invalid[::9, ::7], invalid[0] = flags.MOVED, flags.OUTSIDE
    assert choose(invalid) == [Box(0, 0, 512, 512)]


def test_a_clipped_sky_is_avoided():
    invalid = np.zeros((600, 600), np.uint8)
    invalid[:300] = flags.CLIPPED
    assert min(box.top for box in choose(invalid, size=128)) >= 600 - 13


def test_a_tight_frame_is_packed_and_a_small_one_gets_smaller_crops():
    assert len(choose(np.zeros((512, 768), np.uint8))) >= 6
    assert {box.shape for box in choose(np.zeros((200, 300), np.uint8))} == {(256, 256)}
    assert choose(np.zeros((15, 300), np.uint8)) == []
    assert choose(np.full((300, 300), flags.MOVED, np.uint8)) == []


@pytest.mark.parametrize("wrong", [{"count": 0}, {"size": 8}, {"seed": -1}, {"count": 2.5}])
def test_wrong_options(wrong):
    with pytest.raises(UsageError, match="whole number"):
        CropOptions(**wrong)
