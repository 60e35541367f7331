"""The viewer shows the stored values, and reads only what is in view."""

import holoviews as hv
import numpy as np
import pytest

import dndx
from dndx.store.arrays import StoredArray


@pytest.fixture
def pair(demo_folder):
    return dndx.open_pairs(demo_folder / "shoot.zarr").sel(scene="passer-by")


def test_from_afar_the_residual_is_in_units_of_its_own_noise(pair):
    layout = dndx.views.explore(pair)
    assert len(hv.render(layout, backend="bokeh").children) == 4
    shown = layout[2][()].data
    assert shown["residual"].shape == (320, 480)
    assert np.nanstd(shown["residual"]) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(
        shown["truth"], pair.ground_truth.mean("channel", skipna=False), atol=1e-6
    )


def test_a_zoom_reads_its_own_pixels_once_for_all_panels(pair, monkeypatch):
    layout = dndx.views.explore(pair)
    hv.render(layout, backend="bokeh")
    read, boxes = StoredArray.read_into, []

    def counted(self, out, box):
        boxes.append(box)
        read(self, out, box)

    with monkeypatch.context() as patch:
        patch.setattr(StoredArray, "read_into", counted)
        layout[0].event(x_range=(600, 620), y_range=(111, 100))
        panels = [panel[()] for panel in layout]
    assert len(boxes) == 3
    assert len(set(boxes)) == 1
    assert {panel.range("x") for panel in panels} == {(600, 620)}
    red = pair.noisy.sel(channel="R")[50:56, 300:310]
    np.testing.assert_array_equal(panels[2].data["noisy"][::2, ::2], red)
