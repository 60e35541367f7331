"""Every release's interface and store still hold, and the check can tell when they do not."""

import dataclasses
import json
from pathlib import Path

import click
import pytest

import dndx
from tests.released import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/store.zip"))
FIRST = Path(__file__).parent / "format1"
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def broken_interface(release):
    return record.broken(record.read(release / "interface.json"), record.describe_interface())


def broken_values(release, store):
    return record.broken(record.read(release / "values.json"), record.describe_store(store))


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


@each_release
def test_the_interface_holds(release):
    broken = broken_interface(release)
    assert not broken, "\n".join(broken)


@each_release
def test_the_store_reads_as_it_did_and_is_left_as_it_was(release, tmp_path):
    store = record.unpack(release, tmp_path)
    before = contents(store)
    broken = broken_values(release, store)
    assert not broken, "\n".join(broken)
    assert contents(store) == before


def test_a_changed_release_is_noticed(monkeypatch):
    monkeypatch.setattr(dndx, "__all__", [name for name in dndx.__all__ if name != "vst"])
    monkeypatch.setattr(dndx, "guided_filter", lambda guide, source, *, radius=20, eps=0.01: None)
    broken = broken_interface(FIRST)
    assert "dndx.vst: gone" in broken
    assert "dndx.guided_filter(radius) default: was 40, is 20" in broken


def test_a_changed_store_is_noticed(tmp_path):
    store = record.unpack(FIRST, tmp_path)
    (path,) = store.glob("captures/mono*iso3200*/zarr.json")
    group = json.loads(path.read_bytes())
    group["attributes"]["record"]["f_number"] = 2.0
    path.write_text(json.dumps(group))
    assert "open_captures(mono).f_number: was" in "\n".join(broken_values(FIRST, store))


def test_the_last_bit_of_one_pixel_is_noticed(tmp_path):
    pair = dndx.open_pairs(record.unpack(FIRST, tmp_path), scene="mono").compute()
    recorded = record.describe_dataset("pair", pair)
    pair.ground_truth.values.view("uint32")[0, 0, 20, 20] ^= 1
    (line,) = record.broken(recorded, record.describe_dataset("pair", pair))
    assert line.startswith("pair.ground_truth: was")


@pytest.mark.parametrize(
    ("later", "holds"),
    [
        (lambda a, b=1, *, c=2, new=3: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, new=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=None, *, c=2: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_a_call_may_only_gain(later, holds):
    recorded = record.describe_call("f", lambda a, b=1, *, c=2: None)
    assert (not record.broken(recorded, record.describe_call("f", later))) == holds


@pytest.mark.parametrize(("fields", "holds"), [("a b new", True), ("a renamed", False)])
def test_a_result_may_only_gain(fields, holds):
    def describe(names):
        result = dataclasses.make_dataclass("Result", names.split())
        result.__module__ = "dndx"
        return record.describe_members("f()", result)

    assert (not record.broken(describe("a b"), describe(fields))) == holds


@pytest.mark.parametrize(
    ("change", "holds"),
    [
        ({"type": click.Choice(["a", "b", "new"])}, True),
        ({"param_decls": ["-k", "--kind", "--sort"]}, True),
        ({"type": click.Choice(["a"])}, False),
        ({"param_decls": ["--kind"]}, False),
        ({"default": "b"}, False),
        ({"required": True}, False),
    ],
)
def test_a_command_may_only_gain(change, holds):
    def describe(**settings):
        return record.describe_command("do", click.Command("do", params=[click.Option(**settings)]))

    first = {"param_decls": ["-k", "--kind"], "type": click.Choice(["a", "b"]), "default": "a"}
    assert (not record.broken(describe(**first), describe(**first | change))) == holds
