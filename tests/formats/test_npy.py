import io
import zipfile

import numpy as np
import pytest

import dndx
from dndx.formats.npy import read_npz


def test_arrays_read_as_numpy_reads_them():
    arrays = {"a/b": np.arange(6.0).reshape(2, 3).T, "text": np.array("é"), "none": np.zeros(0)}
    np.savez_compressed(file := io.BytesIO(), **arrays)
    np.testing.assert_equal(read_npz(file), arrays)


@pytest.mark.parametrize("stored_size", [None, 10**9])
def test_weights_that_claim_too_much_are_refused(tmp_path, stored_size):
    with zipfile.ZipFile(path := tmp_path / "w.npz", "w") as archive:
        with archive.open("25/filters.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
            np.lib.format.write_array_header_1_0(member, header)
        if stored_size:
            archive.filelist[0].file_size = stored_size
    with pytest.raises(dndx.DndxError, match=r"w\.npz cannot be read as weights"):
        dndx.denoisers.get(str(path))
