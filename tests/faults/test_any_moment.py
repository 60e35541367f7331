"""A kill leaves the files as they are at that instant, so every instant of a run is recorded."""

import errno
import io
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from tests.faults.commands import assert_only_whole_results, assert_same, contents, file_names


def states_of(source, store):
    """Run on one thread. Gives the store's files before each renaming and each deletion."""
    states, known = [], {}

    def content(path):
        status = os.stat(path)  # noqa: PTH116
        version = path, status.st_ino, status.st_mtime_ns
        return known.get(version) or known.setdefault(version, Path(path).read_bytes())

    def recorded(step):
        def record(*args, **options):
            paths = (f"{folder}/{n}" for folder, _, names in os.walk(store) for n in names)
            states.append({path.removeprefix(f"{store}/"): content(path) for path in paths})
            return step(*args, **options)

        return record

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dndx.cluster.executors.CPU_COUNT", 1)
        for name in ("replace", "unlink"):
            patch.setattr(os, name, recorded(getattr(os, name)))
        assert dndx.run(source, store).failures == []
    return states


def shown(state):
    """The files of the finished results, which are all that a reader looks at."""
    groups = {
        n.removesuffix("zarr.json") for n in state if n.count("/") == 2 and n.endswith("json")
    }
    return {n: content for n, content in state.items() if n.startswith(tuple(groups))}


def check_every_state(states, source, folder, before, after, names):
    """Of the states that show the same, the last is read and resumed: it has most debris."""
    views = [shown(state) for state in states]
    edges = [n for n, view in enumerate(views) if n in (0, len(views) - 1) or view != views[n + 1]]
    for n in edges:
        store = folder / f"state{n}.zarr"
        for name, content in states[n].items():
            (store / name).parent.mkdir(parents=True, exist_ok=True)
            (store / name).write_bytes(content)
        if "zarr.json" in states[n]:
            assert_only_whole_results(store, before, after)
        assert dndx.run(source, store).failures == []
        assert_same(store, after)
        assert file_names(store) == names
    return len(edges)


def test_a_first_run_killed_at_any_moment(undisturbed, tmp_path):
    states = states_of(undisturbed.source, tmp_path / "store.zarr")
    whole, names = undisturbed.contents, file_names(undisturbed.store)
    assert check_every_state(states, undisturbed.source, tmp_path, whole, whole, names) >= 10


def test_a_run_that_replaces_results_killed_at_any_moment(undisturbed, finished, tmp_path):
    dndx.simulate(tmp_path / "new", ["photograph"], isos=[800], shape=(192, 576), seed=1)
    for frame in (tmp_path / "new").glob("*/*.dng"):
        frame.replace(
            finished.source / f"scene800/{'noisy' if '800' in frame.name else 'base'}.dng"
        )
    states = states_of(finished.source, finished.store)
    outcomes = undisturbed.contents, contents(finished.store), file_names(finished.store)
    assert check_every_state(states, finished.source, tmp_path, *outcomes) >= 10


@pytest.mark.parametrize("fills_at", ["captures/", "noise/", "/flags"])
def test_a_full_disk(undisturbed, tmp_path, fills_at):
    store, real_open, is_full = tmp_path / "store.zarr", Path.open, False

    class Filling(io.FileIO):
        def write(self, content):
            super().write(content[: len(content) // 2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def open_while_there_is_room(path, mode="r", *others, **options):
        nonlocal is_full
        if mode == "wb" and path.is_relative_to(store):
            is_full = is_full or fills_at in str(path.relative_to(store))
            if is_full:
                return Filling(path, "w")
        return real_open(path, mode, *others, **options)

    command = ["run", str(undisturbed.source), str(store), "--workers", "0"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", open_while_there_is_room)
        result = CliRunner().invoke(main, command)
    assert result.exit_code == 1
    assert result.stderr.count("Error:") == 1
    assert f"{store} cannot be written: No space left on device. Free some space" in result.stderr
    assert_only_whole_results(store, undisturbed.contents)
    assert CliRunner().invoke(main, command).exit_code == 0
    assert_same(store, undisturbed.contents)
    assert file_names(store) == file_names(undisturbed.store)
