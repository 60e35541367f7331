"""Sources on a web server give what they give on a disk."""

import pytest

import dndx
from tests.faults.servers import web_server
from tests.sources.frames import pair


@pytest.fixture
def web(tmp_path):
    for scene, name in enumerate(["café 1", "v1.2", "50% #3"]):
        pair(tmp_path / "shoot 2.0" / name, scene)
    with web_server(tmp_path, index_pages=True) as server:
        yield server.url


def found(source):
    seen = dndx.preview(source)
    assert not seen.failures
    return {capture.label: capture.digest for capture in seen.captures}


@pytest.mark.parametrize("folder", ["shoot 2.0", "shoot%202.0/", "shoot%202.0/caf%C3%A9%201"])
def test_a_folder(web, tmp_path, folder):
    local = tmp_path / folder.replace("%20", " ").replace("%C3%A9", "é")
    assert found(f"{web}/{folder}") == found(local)


def test_a_query_is_no_part_of_a_name(web, tmp_path):
    folder = tmp_path / "shoot 2.0"
    (folder / "list.csv").write_text("path,scene\ncafé 1/low.dng,a\nv1.2/high.dng,b\n", "utf-8")
    assert found(f"{web}/shoot 2.0/list.csv?key=a/b.c") == found(folder / "list.csv")
    assert found(f"{web}/shoot 2.0/v1.2/low.dng?raw=1") == found(folder / "v1.2/low.dng")


def test_a_forbidden_file_is_not_called_missing(web):
    with pytest.raises(dndx.DndxError, match="cannot be reached: 403"):
        dndx.preview(f"{web}/secret.dng")
    with pytest.raises(dndx.DndxError, match="does not exist"):
        dndx.preview(f"{web}/other.dng")
