"""Absurd numbers and files get a quick refusal in words, under a cap on memory and time."""

import json
import math
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import click
import h5py
import numpy as np
import pytest
from astropy.io import fits

import dndx
from dndx.cli.app import main
from dndx.errors import UsageError

ROOT = Path(__file__).parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")


def numeric_options():
    context = click.Context(main)
    for name in main.list_commands(context):
        for option in main.get_command(context, name).params:
            for kind in getattr(option.type, "types", [option.type]):
                if isinstance(kind, click.types.IntParamType | click.types.FloatParamType):
                    yield f"{name} {option.opts[0]}", kind


def test_every_numeric_option_states_its_range_and_holds_it():
    options = dict(numeric_options())
    assert len(options) > 50
    assert not [name for name, kind in options.items() if getattr(kind, "max", None) is None]
    for kind in options.values():
        assert math.isfinite(kind.max - kind.min)
        for value in (2 * kind.max, kind.min - 1, "nan", "inf"):
            with pytest.raises(click.BadParameter):
                kind.convert(str(value), None, None)


@pytest.mark.parametrize(
    "call",
    [
        lambda out: dndx.plan(1, references=10**9),
        lambda out: dndx.simulate(out, shape=(60_000, 60_000)),
        lambda out: dndx.simulate(out, references=10**9),
        lambda out: dndx.simulate(out, shift=(1e9, 0)),
        lambda out: dndx.simulate(out, blur=1e9),
        lambda out: dndx.simulate(out, ["flat"] * 10_001),
        lambda out: dndx.validate(out, trials=10**9),
        lambda out: dndx.validate(out, shape=(60_000, 60_000)),
        lambda out: dndx.train("epll", out, effort=1e9),
        lambda out: dndx.preview(out, stride=10**20),
        lambda out: dndx.preview(out, black_level=1e300),
        lambda out: dndx.preview(out, cfa="R" * 10**4),
    ],
)
def test_functions_hold_the_limits_too(tmp_path, call):
    with pytest.raises(UsageError, match=r"limit|from .* to|less than or equal"):
        call(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(matlab_class, shape, content=b"", name=b"Idenoised"):
    head = element(6, struct.pack("<II", matlab_class, 0)) + element(5, struct.pack("<2i", *shape))
    return element(14, head + element(1, name) + content)


def write_version5(path, variable):
    packed = zlib.compress(variable)
    path.write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )


def write_submissions(folder):
    """Bundles of one small file, which claims too much."""
    names = ("array5", "cell5", "deep5", "zeros5", "array7", "loop7", "fan7")
    paths = {name: folder / name / "0001.mat" for name in names}
    for path in paths.values():
        path.parent.mkdir()
    huge, nested = (50_000, 50_000), matrix(6, (0, 0), element(9, b""))
    write_version5(paths["array5"], matrix(1, (1, 1), matrix(6, huge, element(2, bytes(8)))))
    write_version5(paths["cell5"], matrix(1, huge))
    for _ in range(2000):
        nested = matrix(1, (1, 1), nested)
    write_version5(paths["deep5"], nested)
    write_version5(paths["zeros5"], matrix(6, (2000, 2000), element(2, bytes(2000**2))))
    with h5py.File(paths["array7"], "w", userblock_size=512) as file:
        file.create_dataset("Idenoised", huge, "f8", chunks=True)
    with h5py.File(paths["loop7"], "w", userblock_size=512) as file:
        cell = file.create_dataset("Idenoised", (1,), h5py.ref_dtype)
        cell[0] = cell.ref
    with h5py.File(paths["fan7"], "w", userblock_size=512) as file:
        cell = file.create_dataset("leaf", data=[1.0])
        for name in [*"abcdefghi", "Idenoised"]:
            cell = file.create_dataset(name, data=[cell.ref] * 20, dtype=h5py.ref_dtype)
    return [path.parent for path in paths.values()]


_UNDER_A_CAP = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from click.testing import CliRunner
from dndx.cli.app import main
from dndx.formats.dnd import read_submission
from dndx.kernels.geometry import Box

commands, bundles = json.load(sys.stdin)
for command in commands:
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    print(result.exit_code, *result.stderr.split())
for bundle in bundles:
    print(1, *read_submission(pathlib.Path(bundle), 1, [Box(0, 0, 64, 64)]).faults)
"""


@linux_only
def test_absurd_calls_and_files_are_refused_within_3_gb_and_20_seconds(tmp_path):
    (tmp_path / "deep.yaml").write_text("name: " + "[" * 5000 + "]" * 5000)
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(5 << 30)
    header = fits.PrimaryHDU(np.zeros((2, 2), "i2")).header
    header.update(NAXIS1=50_000, NAXIS2=50_000)
    (tmp_path / "a.fits").write_text(header.tostring())
    np.save(tmp_path / "a.npy", np.ones((10_001, 8, 8), "u1"))
    commands = [
        "simulate out --shape 60000x60000",
        "simulate out --count 1000000000",
        "simulate out --recipe deep.yaml",
        "simulate out --recipe huge.yaml",
        "simulate out --camera deep.yaml",
        "plan --exposure 1 --references 1000000000",
        "ingest a.fits --dry-run --workers 0",
        "ingest a.npy --dry-run --workers 0",
    ]
    calls = [[command.split() for command in commands], list(map(str, write_submissions(tmp_path)))]
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{_UNDER_A_CAP}"
    ended = subprocess.run(
        [sys.executable, "-c", script],
        input=json.dumps(calls),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr) == (0, "")
    for line, _ in zip(ended.stdout.splitlines(), [*calls[0], *calls[1]], strict=True):
        assert line[0] in "12"
        assert "limit" in line or "not in the range" in line or "a.fits is truncated" in line


@linux_only
def test_damaged_files_are_read_or_refused_in_words():
    call = [sys.executable, "-m", "tests.sources.fuzzing", "40"]
    ended = subprocess.run(call, cwd=ROOT, capture_output=True, text=True, check=True)
    outcomes = json.loads(ended.stdout)
    assert outcomes.keys() == {"read", "refused"}
    assert min(outcomes.values()) > 100
