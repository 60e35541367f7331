"""One rule for files outside a store: dndx replaces only what it wrote and nobody has changed."""

import os
import shutil

import pytest

from dndx.errors import DndxError
from dndx.pipeline.output_folder import prepare_folder, read_ledger
from dndx.writing import escaped_name, write_text, write_whole


def visible(folder):
    return sorted(p.name for p in folder.iterdir() if p.name != ".dndx")


def test_its_own_file_is_replaced_also_in_a_copied_folder(tmp_path):
    write_text(tmp_path / "a" / "table.md", "first")
    write_text(tmp_path / "a" / "table.md", "second")
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    write_text(tmp_path / "b" / "table.md", "third")
    assert (tmp_path / "b" / "table.md").read_text() == "third"
    assert visible(tmp_path / "b") == ["table.md"]


@pytest.mark.parametrize("was_written", [False, True])
def test_a_users_file_or_edit_stays(tmp_path, was_written):
    path = tmp_path / "camera.yaml"
    if was_written:
        write_text(path, "beta1: 1")
    before = path.stat() if was_written else None
    path.write_text("beta1: 2")
    if before:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    for _ in range(2):
        with pytest.raises(DndxError, match=r"camera\.yaml .* was left as it is"):
            write_text(path, "beta1: 3")
    assert path.read_text() == "beta1: 2"
    assert visible(tmp_path) == ["camera.yaml"]


def test_what_is_no_file_is_not_replaced(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(DndxError, match="left as it is"):
        write_text(tmp_path / "report.html", "page")


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    def fail(partial):
        partial.write_text("half")
        raise OSError(28, "No space left on device")

    write_text(tmp_path / "report.html", "whole")
    with pytest.raises(DndxError, match="No space left"):
        write_whole(tmp_path / "report.html", fail)
    assert (tmp_path / "report.html").read_text() == "whole"
    assert visible(tmp_path) == ["report.html"]
    write_text(tmp_path / "report.html", "again")


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="names descriptors as Linux does")  # noqa: PTH112
def test_a_file_is_flushed_before_it_shows_and_then_its_new_folders(tmp_path, monkeypatch):
    path, flushed = tmp_path / "new" / "deep" / "report.html", []

    def note(descriptor):
        flushed.append((os.readlink(f"/proc/self/fd/{descriptor}"), path.exists()))  # noqa: PTH115

    monkeypatch.setattr(os, "fsync", note)
    write_text(path, "page")
    assert flushed[-1] == (str(path.parent), True)
    assert flushed[-2][0].endswith(".dndx-partial")
    assert not flushed[-2][1]
    assert {str(tmp_path), str(tmp_path / "new")} <= {name for name, _ in flushed}


def fill(folder, keys, **notes):
    due = prepare_folder(folder, keys, **notes)
    for name in due:
        write_text(folder / name, keys[name])
    return due


def test_a_folder_keeps_an_edited_file_and_then_loses_nothing_else(tmp_path):
    fill(tmp_path, {"a/one": "1", "a/two": "2"})
    (tmp_path / "a" / "two").write_text("mine")
    with pytest.raises(DndxError, match="two was changed"):
        fill(tmp_path, {"b/three": "3"})
    assert visible(tmp_path / "a") == ["one", "two"]
    (tmp_path / "a" / "two").unlink()
    fill(tmp_path, {"b/three": "3"})
    assert visible(tmp_path) == [".dndx.json", "b"]


def test_a_file_that_a_power_cut_emptied_is_written_again(tmp_path):
    fill(tmp_path, {"one": "1", "two": "2"})
    (tmp_path / "two").write_bytes(b"")
    assert fill(tmp_path, {"one": "1", "two": "2"}) == {"two"}


def test_one_commands_folder_is_not_anothers(tmp_path):
    fill(tmp_path / "export", {"images_raw/0001.mat": "1"})
    fill(tmp_path / "bundle", {"0001.mat": "1"}, space="raw")
    with pytest.raises(DndxError, match="holds an export"):
        fill(tmp_path / "export", {"0001.mat": "1"}, space="raw")
    with pytest.raises(DndxError, match="holds a bundle"):
        fill(tmp_path / "bundle", {"images_raw/0001.mat": "1"})
    assert (tmp_path / "export" / "images_raw" / "0001.mat").exists()


def test_a_ledger_of_endless_brackets_is_refused(tmp_path):
    (tmp_path / ".dndx.json").write_text("[" * 100_000)
    with pytest.raises(DndxError, match="damaged"):
        read_ledger(tmp_path)


def test_long_names_fit_a_file_system_and_still_differ(tmp_path):
    names = [escaped_name("书" * 90 + end) for end in "ab"]
    for name in names:
        (tmp_path / f"{name}.png").touch()
    assert len(visible(tmp_path)) == 2
