import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.calibration.camera import load_camera
from dndx.calibration.noise_argument import noise_array
from dndx.errors import UsageError

CHANNELS = ["R", "G1", "G2", "B"]
BETA = np.array([[1e-3, 1e-5], [2e-3, 2e-5], [3e-3, 3e-5], [4e-3, 4e-5]])
TABLE = xr.Dataset(
    {"beta1": ("channel", BETA[:, 0]), "beta2": ("channel", BETA[:, 1])}, {"channel": CHANNELS}
)
FRAME = xr.DataArray(
    np.full((4, 4, 4), 0.01), {"channel": CHANNELS, "iso": 800}, ("channel", "y", "x")
)
FORMS = {
    "two arrays": tuple(BETA.T),
    "two labelled arrays": (TABLE.beta1[::-1], TABLE.beta2),
    "one labelled array": TABLE.to_dataarray().sortby("channel")[::-1],
    "lazy dataset": TABLE.chunk().sortby("channel"),
    "calibration": xr.concat([2 * TABLE, TABLE], "iso").assign_coords(iso=[1600, 800]),
    "mapping": {"beta1": BETA[:, 0], "beta2": BETA[:, 1].tolist()},
}
TAKERS = {
    "vst": dndx.vst,
    "clipped_mean": dndx.clipped_mean,
    "add_noise": lambda frame, noise: dndx.add_noise(frame, noise, seed=0),
}


@pytest.mark.parametrize("taker", TAKERS.values(), ids=TAKERS)
def test_every_form_means_the_same_to_every_function(taker):
    expected = taker(FRAME, BETA)
    assert len(np.unique(expected[:, 0, 0])) == 4
    for noise in FORMS.values():
        xr.testing.assert_equal(taker(FRAME, noise), expected)
    camera = load_camera("sony-a7r").noise_at(800)
    xr.testing.assert_equal(taker(FRAME, "sony-a7r"), taker(FRAME, camera))


@pytest.mark.parametrize("name", FORMS)
def test_planes_without_labels_have_the_usual_order_of_channels(name):
    np.testing.assert_array_equal(noise_array(FORMS[name], 4, iso=800), BETA)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ((1, 2, 3), "Give \\(beta1, beta2\\)"),
        ((np.nan, 0), "not negative"),
        (BETA[:3], "has 3 channels"),
        (None, "Give \\(beta1, beta2\\)"),
        (TABLE[["beta1"]], "has beta1 and beta2"),
        (FORMS["calibration"], "Select one"),
        ("sony-a7r", "which ISO"),
    ],
)
def test_other_forms_are_refused(noise, message):
    with pytest.raises(UsageError, match=message):
        dndx.vst(FRAME.drop_vars("iso"), noise)
