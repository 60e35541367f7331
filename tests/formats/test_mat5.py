"""Our reader of MAT 5 against SciPy's, on the files from real MATLABs that SciPy ships."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from dndx.errors import DndxError
from dndx.formats.mat import mat_shapes, read_mat

SAMPLES = Path(scipy.io.__file__).parent / "matlab/tests/data"
KINDS = ("3dmatrix", "matrix", "double", "complex", "minus", "multi", "bool", "cell", "cellnest")
KINDS += ("emptycell", "struct", "structarr", "structnest", "string", "stringarray", "unicode")


def plain(value):
    if value.dtype.names:
        structs = [{n: plain(item[n]) for n in value.dtype.names} for item in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [plain(item) for item in value.ravel("F")]
    return "\n".join(value.ravel()) if value.dtype.kind == "U" else value


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="this SciPy comes without its test files")
@pytest.mark.parametrize("kind", KINDS)
def test_files_of_either_byte_order_read_as_scipy_reads_them(kind):
    paths = [*SAMPLES.glob(f"test{kind}_[5-8]*.mat")]
    assert paths
    for path in paths:
        expected = {n: plain(v) for n, v in scipy.io.loadmat(path).items() if n[0] != "_"}
        np.testing.assert_equal(read_mat(path), expected)
        assert mat_shapes(path).keys() == expected.keys()


def test_a_changed_byte_in_a_compressed_variable_is_noticed(tmp_path):
    values = np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)  # stored as they are
    scipy.io.savemat(tmp_path / "a.mat", {"x": values}, do_compression=True)
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[-100] ^= 1
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(DndxError, match=r"a\.mat cannot be read"):
        read_mat(tmp_path / "a.mat")


def test_version_4_is_read_as_the_later_ones_are(tmp_path):
    path, frame = tmp_path / "old.mat", np.arange(6.0).reshape(2, 3)
    scipy.io.savemat(path, {"frame": frame, "note": "text"}, format="4")
    assert mat_shapes(path)["frame"] == (2, 3)
    assert read_mat(path, ["note"]) == {"note": "text"}
    np.testing.assert_array_equal(read_mat(path)["frame"], frame)
