"""Any layout, margin, level and size survives writing as DNG and ingesting."""

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dndx
from tests.sources.frames import QUAD, XTRANS, dng, tiled

LAYOUTS = ["RG/GB", "BG/GR", "GR/BG", "GB/RG", XTRANS, QUAD, "GM/CY", "GM/CY/MG/CY", "Y"]
PAIRS = {
    name: st.tuples(st.integers(low, high), st.integers(low, high))
    for name, (low, high) in {"size": (24, 90), "margin": (0, 9), "period": (1, 6)}.items()
}


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    layout=st.sampled_from(LAYOUTS),
    phase=PAIRS["margin"],
    size=PAIRS["size"],
    before=PAIRS["margin"],
    after=PAIRS["margin"],
    black_period=PAIRS["period"],
    white=st.integers(255, 65535),
    seed=st.integers(0, 1000),
)
def test_every_pixel_keeps_its_place_colour_and_intensity(
    tmp_path_factory, layout, phase, size, before, after, black_period, white, seed
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("round")
    cell = np.roll([list(row) for row in layout.split("/")], phase, (0, 1))
    shape = tuple(np.sum([before, size, after], axis=0))
    counts = rng.integers(1, white + 1, shape)
    black = rng.integers(0, white // 2, black_period) / 4
    cfa = "/".join(map("".join, cell))
    area = (*before, *np.add(before, size))
    path = dng(folder / "a.dng", counts, cfa=cfa, black=black, white=white, active_area=area)

    result = dndx.ingest(path, folder / "store")

    assert not result.failures
    (capture,) = result.added
    dataset = dndx.open_captures(folder / "store").isel(capture=0)
    merge = capture.colour_filter.merge
    above_black = dataset.intensity.values / capture.scale[:, None, None]
    top, left = capture.details.margins
    height, width = merge(above_black).shape
    assert top - before[0] in (0, 1)
    assert left - before[1] in (0, 1)
    assert (height, width) == tuple((np.array(area[2:]) - (top, left)) // cell.shape * cell.shape)
    visible = np.s_[top : top + height, left : left + width]
    expected = (counts - tiled(black, shape, before))[visible]
    np.testing.assert_allclose(merge(above_black), expected, atol=3e-7 * white)
    colours = np.broadcast_to([[[name[0]]] for name in dataset.channel.values], capture.shape)
    np.testing.assert_array_equal(merge(colours), tiled(cell, shape, before)[visible])
    with xr.open_dataset(path, engine="dndx") as opened:
        np.testing.assert_array_equal(opened.channel, dataset.channel)
        np.testing.assert_array_equal(opened.intensity, dataset.intensity)
