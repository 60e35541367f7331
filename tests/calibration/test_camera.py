import pytest

from dndx.calibration.camera import Camera, load_camera, shipped_cameras, write_camera
from dndx.errors import DndxError


def test_a_written_camera_reads_back_unchanged(tmp_path):
    odd = Camera(name="no: 'yes' # Ü", cfa="mono", noise={100: {"beta1": 1e-5, "beta2": 0}})
    for camera in (odd, *shipped_cameras().values()):
        write_camera(camera, tmp_path / "camera.yaml")
        assert load_camera(tmp_path / "camera.yaml") == camera


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name: A", "noise"),
        ("name: [", "line 1"),
        ("name: A\nnoise: {100: {beta1: -1, beta2: 0}}", "100.beta1"),
        ("name: A\nnoise: {100: {beta1: 0, beta2: 0}}", "both 0"),
        ("name: A\nnoise: {100: {beta1: [1, 2], beta2: 0}}", "2 values"),
    ],
)
def test_a_wrong_file_is_named_with_the_cause(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(DndxError, match=rf"mine\.yaml.*{cause}"):
        load_camera(tmp_path / "mine.yaml")


def test_an_unknown_name_lists_the_shipped_cameras():
    with pytest.raises(DndxError, match="sony-a7r"):
        load_camera("brownie")


def test_an_iso_with_a_leading_zero_is_decimal_and_may_not_come_twice(tmp_path):
    file, entry = tmp_path / "camera.yaml", "{beta1: 2.0e-5, beta2: 1.0e-8}"
    file.write_text(f"name: Mine\nnoise:\n  0100: {entry}\n  0800: {entry}\n")
    assert list(load_camera(file).noise) == [100, 800]
    file.write_text(f"name: Mine\nnoise:\n  0100: {entry}\n  100: {entry}\n")
    with pytest.raises(DndxError, match="line 4: 100 is given twice"):
        load_camera(file)
