import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps
from skimage.measure import block_reduce

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import Colour
from dndx.store.pairs import read_pairs
from dndx.views.editor.layers import Viewer
from dndx.views.pair_pictures import pair_pictures
from dndx.views.rendering import Orientation, Tone
from dndx.views.residuals import STAGES
from dndx.views.thumbnails import DownsampleGrid, PairPixels
from tests.views import known


@pytest.mark.parametrize("code", range(1, 9))
def test_orientations_are_those_of_pillow_for_pictures_and_for_points(code):
    picture = np.arange(15, dtype=np.uint8).reshape(3, 5)
    image = Image.fromarray(picture)
    image.getexif()[ExifTags.Base.Orientation] = code
    upright, turn = np.asarray(ImageOps.exif_transpose(image)), Orientation(code)
    np.testing.assert_array_equal(turn.upright(picture), upright)
    centres = np.moveaxis(np.indices(picture.shape), 0, -1) + 0.5
    on_screen = turn.to_screen(centres, picture.shape)
    np.testing.assert_array_equal(upright[*np.moveaxis(on_screen.astype(int), -1, 0)], picture)
    np.testing.assert_array_equal(turn.to_sensor(on_screen, picture.shape), centres)


@pytest.mark.parametrize("layout", ["RGGB", "mono", "xtrans", "GM/CY/MG/CY"])
def test_cells_are_square_means_whatever_the_blocks(layout):
    cfa = ColourFilter.parse(layout)
    planes = cfa.split(np.random.default_rng(0).random((1111, 1301), np.float32))
    cells = DownsampleGrid.over(cfa, planes.shape, 100)

    def measure(cells, box):
        return {"means": cells.mean(planes[box.within(Box.whole(planes.shape))]), "blocks": 1}

    found = cells.gather(measure).compute()
    whole = planes[:, : cells.box.bottom, : cells.box.right]
    assert found["blocks"] == 4
    assert 50 <= found["means"].shape[2] <= 100
    assert np.ptp(np.multiply(cells.step, cfa.period)) == 0
    np.testing.assert_allclose(found["means"], block_reduce(whole, (1, *cells.step), np.mean), 1e-5)


def test_a_dark_scene_is_the_scoring_pipelines_srgb_times_whole_stops():
    cfa, rng = ColourFilter.parse("GRBG"), np.random.default_rng(0)
    colour = Colour.of(cfa, [2, 1, 1, 1.5], [[1.5, -0.4, -0.1], [-0.2, 1.4, -0.2], [0, -0.5, 1.5]])
    planes = rng.uniform(0.002, 0.006, (4, 12, 16)).astype(np.float32)
    tone = Tone.fit(cfa, colour, DownsampleGrid.over(cfa, planes.shape, 16).colours(planes))
    assert tone.brightening == 32
    np.testing.assert_allclose(tone.detail(planes), 255 * colour.render(32 * planes), atol=0.51)


def test_each_stage_removes_its_own_flaw(store):
    known.add_pair(store, size=(1100, 400))
    pixels = PairPixels.stored(store, read_pairs(store)[0])
    found = pair_pictures(pixels, list(STAGES), 1).compute().statistics
    frame = Box.whole(pixels.shape)
    reference, noisy = pixels.reference(frame).ravel(), pixels.noisy(frame).ravel()
    as_shot = abs(np.corrcoef(reference - noisy, reference)[0, 1])
    assert found["shot"]["correlation"] == pytest.approx(as_shot, rel=0.02)
    assert found["masked"]["autocorrelation"] > 0.3
    assert found["aligned"]["correlation"] < 0.01
    assert found["aligned"]["autocorrelation"] < 0.01
    assert found["aligned"]["excess"] == pytest.approx(1, abs=0.01)
    share = 0.3**2 / 0.96  # of the valid pixels, the truth is one sigma off
    assert found["final"]["excess"] == pytest.approx(1 + share - share**2, abs=0.015)


def test_zooming_in_reads_only_the_view_and_shows_every_sensor_pixel(store):
    known.add_pair(store, size=(400, 2600), cfa="mono", orientation=6)
    pixels, boxes = PairPixels.stored(store, read_pairs(store)[0]), []
    spied = {**vars(pixels), "noisy": lambda box: boxes.append(box) or pixels.noisy(box)}
    viewer = Viewer(PairPixels(**spied))
    assert viewer.whole.layers["noisy"].shape == (650, 100, 4)
    boxes.clear()
    corners = np.array([[2000, 10], [2100, 60]])
    view = viewer.view(corners, 500)
    part = Box(340, 2000, 390, 2100)
    assert all(box.overlap(part) == box for box in boxes)
    np.testing.assert_array_equal(viewer.corners(view), corners)
    expected = np.rot90(pixels.noisy(part)[0], -1).clip(0, 1) ** (1 / 2.2)
    np.testing.assert_allclose(view.layers["noisy"][..., 0], 255 * expected, atol=0.51)
    assert viewer.view(corners + 9000, 500) is viewer.whole
