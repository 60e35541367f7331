"""The spellings are those of libgphoto2's drivers for each maker."""

import pytest

from dndx.shooting import choices

TIMES = {
    "Canon": "bulb 30 10.3 8 6.3 5 1.6 1 0.5 0.3 1/4 1/60 1/250 1/4000",
    "Nikon": "0.0002s 0.0003s 0.0040s 0.0166s 0.2500s 0.5000s 1.0000s 1.6000s 6.0000s 10.0000s",
    "Sony": "30 10 6 16/10 1 5/10 1/4 1/60 1/250 1/4000 Bulb 0/0",
    "Fuji": "1/4000 1/250 1/60 1/4 1/2 1s 1.6s 6s 10s 2m",
    "Olympus": "Bulb Composite 100/10 60/10 16/10 10/10 5/10 1/4 1/60 1/250 1/4000 65535/65535",
}
WANTED = [10, 6, 1.6, 1, 0.5, 1 / 4, 1 / 60, 1 / 250, 1 / 4000]
FOUND = {
    "Canon": "10.3 6.3 1.6 1 0.5 1/4 1/60 1/250 1/4000",
    "Nikon": "10.0000s 6.0000s 1.6000s 1.0000s 0.5000s 0.2500s 0.0166s 0.0040s 0.0002s",
    "Sony": "10 6 16/10 1 5/10 1/4 1/60 1/250 1/4000",
    "Fuji": "10s 6s 1.6s 1s 1/2 1/4 1/60 1/250 1/4000",
    "Olympus": "100/10 60/10 16/10 10/10 5/10 1/4 1/60 1/250 1/4000",
}


@pytest.mark.parametrize("maker", TIMES)
def test_times_are_matched_by_value(maker):
    listed = TIMES[maker].split()
    found = [choices.nearest_time(listed, seconds) for seconds in WANTED]
    assert found == FOUND[maker].split()
    assert all(map(choices.is_time, found, WANTED))
    assert not any(choices.is_time(c, 2 * s) for c, s in zip(found, WANTED, strict=True))
    assert choices.nearest_time(listed, 1 / 16000) is None


def test_an_iso_with_noise_reduction_or_an_automatic_one_is_none():
    listed = ["Auto ISO", "800 Multi Frame Noise Reduction", "-1", "65535", "1600"]
    assert [choices.listed_iso(listed, iso) for iso in (800, 1600, 65535)] == [None, "1600", None]


@pytest.mark.parametrize(
    ("settings", "hindrance"),
    [
        ({"autoexposuremode": "AV"}, "mode AV"),
        ({"expprogram": "P"}, "mode P"),
        ({"iso": "Auto"}, "Auto ISO"),
        ({"iso": "-1"}, "Auto ISO"),
        ({"iso": "100", "autoiso": "On"}, "Auto ISO"),
        ({"imageformat": "Large Fine JPEG"}, "raw"),
        ({"imagequality": "Extra Fine"}, "raw"),
        ({"autoexposuremode": "Manual", "imageformat": "RAW + Large Fine JPEG"}, None),
        ({"expprogram": "M", "imagequality": "NEF+Fine", "autoiso": "Off"}, None),
        ({"expprogram": "Unknown value 8001", "imagequality": "Unknown value 0003"}, None),
    ],
)
def test_what_hinders_a_shoot_is_named_where_the_camera_tells(settings, hindrance):
    found = choices.hindrance(settings)
    assert hindrance in found if hindrance else found is None
