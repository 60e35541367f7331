"""Catalogs as people type them and spreadsheets save them."""

import codecs
import csv
import shutil

import numpy as np
import pytest

import dndx
from dndx.shipped import CATALOGS
from dndx.sources.listing import list_source
from tests.sources.frames import cli, counts_of, dng, pair, pairs_in, picture, shot, stored

CSV = "path,scene,iso,exposure_time\nraw/é.dng,001,800,1/250\nraw/b.dng,no,1600,2.5\n"
YAML = """\
scenes:
  001:
    - {path: raw/é.dng, iso: 800, exposure_time: 1/250}
  no:
    iso: 1600
    frames:
      - path: raw/b.dng
        exposure_time: 2.5
"""
MEANT = [
    ("é", "001", {"iso": 800, "exposure_time": 0.004}),
    ("b", "no", {"iso": 1600, "exposure_time": 2.5}),
]


@pytest.fixture
def listed(tmp_path):
    (tmp_path / "raw").mkdir()
    for name in ("é", "b", "ночь"):
        (tmp_path / f"raw/{name}.dng").touch()

    def entries(content, suffix=".csv", **options):
        path = tmp_path / f"list{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        listing = list_source(path, **options)
        assert not listing.failures
        return [(entry.name, entry.scene, entry.overrides) for entry in listing.entries]

    return entries


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_utf8_with_any_line_ending(listed, encoding, ending):
    assert listed(CSV.replace("\n", ending).encode(encoding)) == MEANT
    assert listed(YAML.replace("\n", ending).encode(encoding), ".YML") == MEANT


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_another_encoding_must_be_named(listed, encoding):
    for text, suffix in [(CSV, ".csv"), (YAML, ".yaml")]:
        with pytest.raises(dndx.DndxError, match="--encoding"):
            listed(text.encode(encoding), suffix)
        assert listed(text.encode(encoding), suffix, encoding=encoding) == MEANT


SAVED = {
    "semicolons": CSV.replace(",", ";").replace("2.5", "2,5").replace("1/250", "0,004"),
    "tabs": CSV.replace(",", "\t"),
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "title": "Shoot of 1 May,,,\n,,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,,\n"),
    "comment": CSV + "# reshoot these, both\n",
    "letter case": CSV.replace("path,scene,iso,exposure_time", "Path,SCENE,ISO,Exposure Time (s)"),
    "spaces": CSV.replace(",", " , "),
    "units": CSV.replace(",800", ",ISO 800").replace("1600", '"1,600"').replace("2.5", "2.5 s"),
    "exponent": CSV.replace("1/250", "4.00E-03").replace("800", "800.0"),
    "backslashes": CSV.replace("raw/", ".\\RAW\\"),
    "split accent": CSV.replace("é", "e\u0301"),
    "invisible": CSV.replace("001", "001\u200b\0").replace("1600", "1\xa0600"),
    "full width": CSV.replace("1/250", "１／２５０"),
    "milliseconds": CSV.replace("_time", " （ms）").replace("1/250", "4").replace("2.5", "2 500"),
    "microseconds": CSV.replace("_time", "_us").replace("1/250", "4000").replace("2.5", "2.5 s"),
    "broken heading": CSV.replace("exposure_time", '"Exposure\n[s]"'),
    "own column": CSV.replace("\n", ",notes\n"),
    "row twice": CSV + CSV.splitlines()[1],
    "two marks": codecs.BOM_UTF8 * 2 + CSV.encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_means_the_same_however_it_was_saved(listed, form):
    assert listed(SAVED[form]) == MEANT


@pytest.mark.parametrize(
    "date", ["30-Jan", "Jan-60", "01.01.1960", "1/30/2024", "2024-01-30", "45321", "30. Jan"]
)
def test_a_shutter_time_that_became_a_date_is_refused_by_name(listed, date):
    with pytest.raises(dndx.DndxError, match=f"line 2: exposure_time '{date}' looks like a date"):
        listed(CSV.replace("1/250", date))


@pytest.mark.parametrize(
    ("content", "suffix", "fault"),
    [
        ("Title\n\n" + CSV.replace("1600", "high"), ".csv", "line 5: iso 'high' is not a number"),
        (CSV.replace("2.5", "2,5"), ".csv", "line 3: it has 5 cells"),
        (CSV.replace("2.5", "-1"), ".csv", "line 3: exposure_time '-1'"),
        (CSV.replace("1/250", "1/0"), ".csv", "line 2: .*divides by zero"),
        (CSV.replace(",no,", ",,"), ".csv", "line 3: scene is missing"),
        (CSV.replace("exposure", "exposre"), ".csv", "line 1: .*Did you mean exposure_time"),
        (CSV.replace("exposure_time", "ISO"), ".csv", "line 1: two columns give iso"),
        (CSV.replace("path", "set"), ".csv", "line 1: no header names"),
        (CSV.replace("scene", "set"), ".csv", "line 2: scene is missing"),
        (CSV.replace("_time", " (EV)"), ".csv", "line 1: .*a unit that exposure_time cannot"),
        (CSV.replace("_time", " (ms)"), ".csv", "line 2: '1/250' stands under the unit ms"),
        ("path;scene;exposure_ms\nraw/b.dng;s;1.500", ".csv", "line 2: .*could mean"),
        ("path,scene,black (%)\nraw/b.dng,s,3", ".csv", "line 1: .*a unit that black_level"),
        (CSV.replace("001", "No"), ".csv", "line 3: the scene 'no' is spelt 'No' in line 2"),
        (YAML.replace("001", "NO"), ".yaml", "the scene 'no' is spelt 'NO'"),
        (CSV.replace("001", '"001'), ".csv", "line 2: a quote is opened and not closed"),
        (CSV.replace("raw/", '"raw/'), ".csv", "line 2: a quote is opened and not closed"),
        (CSV, ".xlsx", "is damaged, or no .xlsx workbook"),
        (CSV + "raw/b.dng,no,100,1", ".csv", "line 4: line 3 lists raw/b.dng with other values"),
        ("path;scene;black\nraw/b.dng;s;1.023", ".csv", "line 2: .*could mean 1.023 or 1023"),
        ("path,scene,cfa\nraw/b.dng,s,RGB", ".csv", "line 2: cfa 'RGB' is no colour filter"),
        ("path,scene,role\nraw/b.dng,s,ref", ".csv", "line 2: role 'ref' should be"),
        (b"PK\3\4", ".csv", "is a workbook"),
        ("path,scene\n", ".csv", "lists no frames"),
        (YAML.replace("1600", "high"), ".yaml", "line 5: iso 'high'"),
        (YAML.replace("    iso", "\tiso"), ".yaml", "line 5: this is not YAML"),
        (YAML.replace("frames", "frame"), ".yaml", "is not a key of a catalog"),
        (YAML.replace("no:", "001:"), ".yaml", "line 4: '001' is given twice"),
        ("&a [*a]", ".yaml", "line 1: the alias"),
    ],
)
def test_a_fault_is_given_with_its_line(listed, content, suffix, fault):
    with pytest.raises(dndx.DndxError, match=rf"list\{suffix}.*{fault}"):
        listed(content, suffix)


def test_a_missing_file_fails_alone(tmp_path):
    pair(tmp_path)
    (tmp_path / "catalog.csv").write_text("path,scene\nlow.dng,s\ngone.dng,s\nhigh.dng,s\n")
    result = cli("ingest", tmp_path, tmp_path / "store")
    assert result.exit_code == 1
    assert "line 3: gone.dng does not exist" in result.stderr
    assert set(stored(tmp_path / "store")) == {"s/low", "s/high"}


def test_options_win_over_the_catalog_and_that_over_the_tags(tmp_path):
    shot(tmp_path / "a.dng")
    (tmp_path / "a.csv").write_text("path,scene,camera,f_number\na.dng,s,Mine,2\n")
    (capture,) = dndx.preview(tmp_path / "a.csv", f_number=4).captures
    assert (capture.iso, capture.camera, capture.f_number) == (100, "Mine", 4)


def test_the_example_catalog_does_what_it_says(tmp_path):
    for n, iso in enumerate([100, 1600, 100, 6400, 100, 100], 1):
        shot(tmp_path / f"card/IMG_000{n}.dng", iso=iso)
    dng(tmp_path / "card/IMG_0004.dng", iso=None, exposure_time=1 / 250)
    dng(tmp_path / "card/IMG_0007.dng", counts_of(np.zeros((96, 144))))
    (tmp_path / "bench").mkdir()
    for seed, name in enumerate(["long", "short"]):
        counts_of(picture(), 64, 4095, seed=seed).tofile(tmp_path / f"bench/{name}.raw")
    catalog = shutil.copy(CATALOGS / "example.yaml", tmp_path)
    seen = dndx.preview(catalog)
    assert (seen.failures, seen.pairing.warnings) == ([], ())
    assert (len(seen.pairing.repeats), len(seen.pairing.darks)) == (1, 1)
    assert pairs_in(catalog) == [
        ("001", "IMG_0004", "IMG_0003"),
        ("bench", "short", "long"),
        ("desk", "IMG_0002", "IMG_0001"),
    ]


NAMES = ["../../up", "a/b", "..", '=HYPERLINK("x")', "@x", "-1", "'=x", 'it\'s "so"', "# 1", "NA"]
NAMES += ["null", "夜景 שלום", "<script>", "a,b;c", "a\\b", "x" * 300, "a,\nb,\nc", "d\r\ne"]


@pytest.mark.parametrize("suffix", [".csv", ".yaml"])
def test_names_stay_names(tmp_path, suffix):
    folder = tmp_path / "deep/er"
    shot(folder / "=a.dng")
    with (folder / "in.csv").open("w", newline="", encoding="utf-8") as file:
        guarded = ["'" + name if name == "'=x" else name for name in NAMES]
        csv.writer(file).writerows(
            [("path", "scene", "camera"), *(("=a.dng", n, n) for n in guarded)]
        )
    dndx.preview(folder / "in.csv").write_catalog(folder / f"out{suffix}")
    if suffix == ".csv":
        with (folder / "out.csv").open(newline="", encoding="utf-8-sig") as file:
            assert not any(c.startswith(tuple("=+-@")) for row in csv.reader(file) for c in row)

    before = set(tmp_path.rglob("*"))
    assert not dndx.ingest(folder / f"out{suffix}", folder / "store").failures

    assert all(path.is_relative_to(folder / "store") for path in set(tmp_path.rglob("*")) - before)
    captures = dndx.open_captures(folder / "store")
    assert sorted(captures.scene.values) == sorted(captures.camera.values) == sorted(NAMES)
