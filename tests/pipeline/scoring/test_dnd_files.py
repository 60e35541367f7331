"""Reading DND's files, and writing others like them."""

from collections import Counter

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import dndx
from dndx.errors import DndxError
from dndx.formats.dnd import read_info
from dndx.formats.mat import new_mat, read_mat, read_window
from dndx.kernels.geometry import Box
from tests.evaluation.known_pairs import add_pair


def test_the_real_info_file(shared_data):
    path = shared_data / "dnd" / "info.mat"
    images = read_info(path)
    assert Counter(image.camera for image in images) == {
        "Nexus6P": 12, "SonyA7R": 13, "OMD_EM10": 13, "SonyRX100": 12,
    }  # fmt: skip
    turned = {18: "GBRG", 33: "GRBG", 38: "GRBG"}
    with h5py.File(path) as file:
        for number, image in enumerate(images, 1):
            entry = {name: file[field[0, number - 1]] for name, field in file["info"].items()}
            usual = "GBRG" if image.camera == "Nexus6P" else "RGGB"
            letters = "".join(map(chr, entry["camera"]["bayertype"][:, 0]))
            assert str(image.cfa) == turned.get(number, usual) == letters.upper()
            assert len(image.boxes) == 20
            for crop, (top, left, bottom, right) in enumerate(entry["boundingboxes"][()].T):
                assert image.boxes[crop] == (top - 1, left - 1, bottom, right)
                assert image.boxes[crop].shape == (512, 512)
                assert top % 2 == left % 2 == 1
                red = divmod(letters.index("r"), 2)
                assert image.sigma_raw[crop, 0] == entry["sigma_raw"][red[1], red[0], crop]
            assert image.colour.matrix.sum(axis=1) == pytest.approx(1)
    assert images[47].nlf == pytest.approx((5.720e-04, 5.925e-06), rel=1e-3)
    psnr = np.mean([-20 * np.log10(image.sigma_raw) for image in images])
    assert psnr == pytest.approx(39.29, abs=0.01)


def test_an_exported_info_file_has_the_layout_of_the_real_one(shared_data, store, tmp_path):
    def layout(node):
        if isinstance(node, h5py.Group):
            return {name: layout(member) for name, member in node.items()}
        kind = node.attrs["MATLAB_class"]
        return kind, node.dtype, node.shape[1:] if kind == b"char" else node.shape

    dndx.export(store, tmp_path / "dnd", crops=20, crop_size=16, scene="attic")
    count = len(read_info(tmp_path / "dnd" / "info.mat")[0].boxes)
    with (
        h5py.File(shared_data / "dnd/info.mat") as real,
        h5py.File(tmp_path / "dnd/info.mat") as ours,
    ):
        for name, field in real["info"].items():
            expected = layout(real[field[0, 0]])
            if isinstance(expected, tuple):
                expected = (*expected[:2], (*expected[2][:-1], count))
            assert layout(ours[ours["info"][name][0, 0]]) == expected


@pytest.mark.parametrize("cfa", ["GRBG", "GBRG"])
def test_an_export_reads_as_the_kit_reads_it(empty, tmp_path, cfa):
    pair = add_pair(empty, cfa=cfa, shape=(64, 2080))  # several strips
    dndx.export(empty, tmp_path / "dnd", crops=3, crop_size=32)

    def load(folder, name):
        with h5py.File(tmp_path / "dnd" / folder / "0001.mat") as file:
            return np.float32(np.array(file[name]).T)

    noisy, truth = load("images_raw", "Inoisy"), load("truth_raw", "Itruth")
    with h5py.File(tmp_path / "dnd" / "info.mat") as file:
        entry = {name: file[field[0][0]] for name, field in file["info"].items()}
        ((row, column),) = np.argwhere(np.array(entry["camera"]["pattern"]).T == 1)
        assert noisy[row::2, column::2] == pytest.approx(pair.noisy[0].clip(0, 1), abs=1e-6)
        top, left, bottom, right = np.array(entry["boundingboxes"]).T[2].astype(int)
        residual = (noisy - truth)[top - 1 : bottom, left - 1 : right]
        assert residual.shape == (32, 32)
        assert entry["sigma_raw"][1, 0, 2] == pytest.approx(residual[0::2, 1::2].std(), rel=1e-4)
        assert entry["nlf"]["a"][0][0] == pytest.approx(2e-3, rel=0.02)
    whole = dndx.to_srgb(dndx.open_pairs(empty).noisy[0].clip(0, 1))
    np.testing.assert_allclose(load("images_srgb", "InoisySRGB"), whole, atol=1e-6)
    assert load("truth_raw", "valid").all()


def test_both_versions_read_alike(tmp_path):
    picture = np.arange(60, dtype=np.float32).reshape(4, 5, 3)
    cell = np.array([picture, None], object)
    cell[1] = picture[..., 0]
    savemat(tmp_path / "5.mat", {"p": picture, "s": {"text": "größe", "cell": cell}})
    with new_mat(tmp_path / "7.mat") as mat:
        mat.put("p", picture)
        mat.put("s", {"text": "größe", "cell": tuple(cell)})
    for path in (tmp_path / "5.mat", tmp_path / "7.mat"):
        np.testing.assert_equal(read_mat(path)["s"], {"text": "größe", "cell": list(cell)})
        assert np.array_equal(read_window(path, "p", Box(1, 2, 3, 5)), picture[1:3, 2:5])
        with pytest.raises(DndxError, match="rows 2 to 9"):
            read_window(path, "p", Box(1, 2, 9, 5))
        path.write_bytes(path.read_bytes()[:-200])
        with pytest.raises(DndxError, match="cut short"):
            read_mat(path)


def test_values_from_another_file_are_refused(tmp_path):
    np.ones(4).tofile(tmp_path / "other")
    with h5py.File(tmp_path / "sent.mat", "w") as file:
        file.create_dataset("x", (4,), float, external=[(str(tmp_path / "other"), 0, 32)])
    with pytest.raises(DndxError, match="refers to another file"):
        read_mat(tmp_path / "sent.mat")
