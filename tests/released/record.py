"""Describe what a store's openers give, as facts that later releases must keep.

A description maps each fact's name to a JSON value. To record what the installed dndx reads from
a store that it wrote:

    python tests/released/record.py tests/released/FOLDER
"""

import hashlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import dndx

WORDING = ("long_name", "units")  # attributes that may be put better


def broken(recorded, found):
    """A line for each recorded fact that no longer holds. New facts are welcome."""
    return [
        f"{fact}: was {then!r}, is {found.get(fact, 'gone')!r}"
        for fact, then in recorded.items()
        if found.get(fact, "gone") != then and not fact.endswith(WORDING)
    ]


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def unpack(release, folder):
    """Put a release's store.zarr, and what came with it, into `folder`."""
    if (release / "store.zip").exists():
        shutil.unpack_archive(release / "store.zip", folder)
    else:
        shutil.unpack_archive(release / "store.tar.xz", folder, filter="data")
    return Path(folder, "store.zarr")


def plain(value):
    """As JSON would give it back. Of other objects, only that there is one."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    return value if isinstance(value, str | int | float | None) else "an object"


def describe_store(store):
    listing = dndx.info(store)
    facts = describe_dataset("open_noise", dndx.open_noise(store))
    facts |= describe_dataset("open_scores", dndx.open_scores(store))
    if any(row["scene"] == "night" for row in listing["pairs"]):
        facts |= describe_dataset("open_scores(sid)", dndx.open_scores(store, convention="sid"))
    for kind in ("captures", "pairs"):
        for scene in sorted({row["scene"] for row in listing[kind]}):
            opened = getattr(dndx, f"open_{kind}")(store, scene=scene)
            facts |= describe_dataset(f"open_{kind}({scene})", opened)
    for kind in ("captures", "noise", "pairs"):
        facts[f"info {kind}"] = len(listing[kind])
        for name in {name: None for row in listing[kind] for name in row}:
            facts |= describe_json(f"info {kind} {name}", [row.get(name) for row in listing[kind]])
    return facts


def describe_json(label, column):
    """One column of a table. Where its cells are mappings, they may gain keys."""
    keys = {key: None for cell in column if isinstance(cell, dict) for key in cell}
    if not keys:
        return {label: digest(json.dumps(plain(column)).encode())}
    facts = {}
    for key in keys:
        facts |= describe_json(f"{label}.{key}", [(cell or {}).get(key) for cell in column])
    return facts


def describe_dataset(label, dataset):
    facts = {f"{label} attrs {key}": plain(value) for key, value in dataset.attrs.items()}
    for name, variable in dataset.compute().variables.items():
        values = variable.values
        if values.dtype.kind in "OUT":
            kind, content = "text", json.dumps(plain(values)).encode()
        else:
            kind = values.dtype.name
            if values.dtype.kind == "f":  # NaN has many bit patterns
                values = np.where(np.isnan(values), np.nan, values)
            content = values.astype(values.dtype.newbyteorder("<")).tobytes()
        role = "coordinate" if name in dataset.coords else "variable"
        sizes = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items())
        facts[f"{label}.{name}"] = f"{role} {kind} ({sizes}) {digest(content)}"
        facts |= {f"{label}.{name} attrs {k}": plain(v) for k, v in variable.attrs.items()}
    return facts


def digest(content):
    return hashlib.blake2s(content, digest_size=8).hexdigest()


def write(path, facts):
    lines = (json.dumps({fact: facts[fact]}, ensure_ascii=False)[1:-1] for fact in sorted(facts))
    with path.open("x", encoding="utf-8") as file:  # A record is never replaced.
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    release = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        write(release / "values.json", describe_store(unpack(release, folder)))
