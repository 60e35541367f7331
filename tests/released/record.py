"""Describe a release's interface and a store's values as facts that later releases must keep.

A description maps each fact's name to a JSON value. To record the installed dndx beside a
store.zip that it wrote:

    python tests/released/record.py tests/released/FOLDER
"""

import dataclasses
import hashlib
import importlib
import inspect
import json
import sys
import tempfile
import typing
import zipfile
from importlib import metadata
from pathlib import Path

import click
import numpy as np

import dndx

# Released modules without an `__all__`, and the names that count in each.
NAMED = {
    "dndx.errors": "DndxError UsageError Failure",
    "dndx.simulation.pair": "simulate_pair SimulatedPair Changes Sensor REFERENCE_NOISE "
    "latent_psnr reference_poses",
    "dndx.simulation.recipe": "Recipe make_recipes read_scenes",
}
# The captures and pairs inside a result also hold handles and bookkeeping, which are internal.
INTERNAL = {"colour_filter", "details", "entry", "flags", "ground_truth", "group", "lit", "slot"}


def broken(recorded, found):
    """A line for each recorded fact that no longer holds. New facts are welcome."""
    lines = []
    for fact, then in recorded.items():
        if fact not in found:
            lines.append(f"{fact}: gone")
            continue
        now = found[fact]
        holds = set(now) <= set(then) if fact.endswith(" requires") else now == then
        if not holds:
            lines.append(f"{fact}: was {then!r}, is {now!r}")
    return lines


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def unpack(release, folder):
    """Put a release's store.zarr, and what came with it, into `folder`."""
    with zipfile.ZipFile(release / "store.zip") as archive:
        archive.extractall(folder)
    return Path(folder, "store.zarr")


def plain(value):
    """As JSON would give it back. Of other objects, only that there is one."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    return value if isinstance(value, str | int | float | None) else "an object"


def describe_interface():
    facts = {}
    for module in (dndx, dndx.views, dndx.denoisers):
        facts |= describe_names(module, module.__all__)
    for name, names in NAMED.items():
        facts |= describe_names(importlib.import_module(name), names.split())

    # Where these lead is internal, so they are found as a shell and xarray find them.
    points = metadata.distribution("dndx").entry_points
    for group in ("console_scripts", "xarray.backends"):
        facts |= {f"entry point {group} {name}": True for name in points.select(group=group).names}
    return facts | describe_command("dndx", points.select(group="console_scripts")["dndx"].load())


def describe_names(module, names):
    facts = {}
    for name in names:
        if not hasattr(module, name):
            continue
        label, thing = f"{module.__name__}.{name}", getattr(module, name)
        facts[label] = plain(thing)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            facts |= {f"{label} derives from {base.__name__}": True for base in thing.__mro__[1:-2]}
        elif inspect.isclass(thing):
            facts |= describe_call(label, thing) | describe_members(label, thing)
        elif inspect.isfunction(inspect.unwrap(thing)):
            facts |= describe_call(label, thing)
            for kind in classes_in(inspect.signature(thing).return_annotation, thing):
                facts |= describe_members(f"{label}()", kind)
    return facts


def describe_call(label, function):
    facts, required = {}, []
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            facts[f"{label} takes {argument.kind.description} arguments"] = True
            continue
        if argument.kind is not argument.POSITIONAL_ONLY:
            facts[f"{label}({name}) by name"] = True
        if argument.kind is not argument.KEYWORD_ONLY:
            facts[f"{label}({name}) position"] = position
        if argument.default is argument.empty:
            required.append(name)
        else:
            facts[f"{label}({name}) default"] = plain(argument.default)
    return facts | {f"{label} requires": required}


def describe_members(label, kind, is_inner=False):
    """An object's fields, properties and methods, and the fields of the objects that it holds.

    Classes are known by where they appear, not by name, and a field may become a property.
    """
    facts, members = {}, {}
    for base in reversed(kind.__mro__):
        if is_ours(base):
            members |= vars(base) | dict.fromkeys(inspect.get_annotations(base))
    for name, member in members.items():
        if name.startswith(("_", "model_")) or (is_inner and name in INTERNAL):
            continue
        if not isinstance(member, classmethod | staticmethod) and not inspect.isfunction(member):
            facts[f"{label}.{name}"] = True
            for inner in () if is_inner else member_classes(kind, name, member):
                facts |= describe_members(f"{label}.{name}", inner, is_inner=True)
        elif not is_inner:
            facts |= describe_call(f"{label}.{name}", getattr(kind, name))
    return facts


def member_classes(kind, name, member):
    if isinstance(member, property):
        return classes_in(inspect.signature(member.fget).return_annotation, kind)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return classes_in({field.name: field.type for field in fields}.get(name), kind)


def classes_in(annotation, owner):
    """The classes of dndx in an annotation such as `list[Failure]`."""
    if isinstance(annotation, str):
        try:
            annotation = eval(annotation, vars(inspect.getmodule(owner)))
        except NameError:  # imported for the type checker alone
            return []
    if inner := typing.get_args(annotation):
        parts = [part for part in inner if not isinstance(part, str)]
        return [kind for part in parts for kind in classes_in(part, owner)]
    return [annotation] if inspect.isclass(annotation) and is_ours(annotation) else []


def is_ours(kind):
    return kind.__module__.partition(".")[0] == "dndx"


def describe_command(label, command):
    context = click.Context(command, **command.context_settings)
    facts, required, position = {}, [], 0
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            position += 1
            spellings = [f"argument {position}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        if parameter.required:
            required.append(max(spellings, key=len))
        for spelling in spellings:
            facts |= describe_parameter(f"{label} {spelling}", parameter)
    facts[f"{label} requires"] = required
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            facts |= describe_command(f"{label} {name}", command.get_command(context, name))
    return facts


def describe_parameter(label, parameter):
    if getattr(parameter, "is_flag", False):
        return {f"{label} values": 0, f"{label} default": parameter.default is True}
    facts = {f"{label} values": parameter.nargs}
    if not parameter.required:
        default = plain(parameter.default)  # Versions of click differ in how they say "none".
        facts[f"{label} default"] = None if default in ("an object", []) else default
    if parameter.multiple:
        facts[f"{label} repeats"] = True
    choices = getattr(parameter.type, "choices", ())
    return facts | {f"{label} accepts {choice}": True for choice in choices}


def describe_store(store):
    listing = dndx.info(store)
    facts = describe_dataset("open_noise", dndx.open_noise(store))
    facts |= describe_dataset("open_scores", dndx.open_scores(store))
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
    write(release / "interface.json", describe_interface())
    with tempfile.TemporaryDirectory() as folder:
        write(release / "values.json", describe_store(unpack(release, folder)))
