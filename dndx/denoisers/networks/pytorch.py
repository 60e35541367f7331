"""PyTorch's networks: modules in memory, and programs saved by torch.export or TorchScript."""

import contextlib
import copy
import hashlib
import inspect
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dndx.denoisers.networks.network import ANY_SHAPE, Model, Network, Shape, import_extra
from dndx.errors import DndxError
from dndx.kernels.types import Array

_USUAL_CHANNELS = (4, 3, 1)


def read_program(path: Path, device: str) -> Network:
    """The file is read now, so that the digest is that of what will run, on any worker."""
    import_extra("torch", "torch", path)
    content, names = path.read_bytes(), set()
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist()}
    if "constants.pkl" in names:
        load = _load_script
    elif names & {"archive_format", "serialized_exported_program.json"}:
        load = _load_exported
    else:
        raise DndxError(
            f"{path} is no PyTorch program: it is damaged, or comes from torch.save, whose files "
            "need the network's code. Save it with torch.export.save, or load it in a module of "
            "yours and name the network as module:variable."
        )
    digest = hashlib.sha256(content).hexdigest()[:16]
    return Network(str(path), partial(load, content), device, digest)


def as_network(candidate: Any, device: str) -> Network | None:
    """None for what is not PyTorch's, and for a module that is called as `f(noisy, nlf)`."""
    torch = sys.modules.get("torch")  # Whoever holds a module has imported it.
    if torch is None:
        return None
    name = type(candidate).__name__
    if isinstance(candidate, torch.export.ExportedProgram):
        return Network(name, partial(_load_exported, _saved(torch.export.save, candidate)), device)
    if isinstance(candidate, torch.jit.ScriptModule):
        content = _saved(torch.jit.save, candidate)
        return Network(candidate.original_name, partial(_load_script, content), device)
    if not isinstance(candidate, torch.nn.Module):
        return None
    inputs = _input_names(candidate)
    if len(inputs) == 2 and (inputs[1] == "nlf" or getattr(candidate, "all_channels", False)):
        return None
    network = Network(name, partial(_load_module, candidate), device)
    takes_tensors = len(inputs) == 1 or any(map(network.on("cpu").takes, _USUAL_CHANNELS))
    return network if takes_tensors else None


def _load_module(module: Any, device: str) -> Model:
    """A copy, since the user may be training theirs."""
    # Weights that a hook computes cannot be copied, and are computed again at each call.
    computed = {
        id(value): value.detach()
        for layer in module.modules()
        for value in vars(layer).values()
        if getattr(value, "grad_fn", None) is not None
    }
    module = copy.deepcopy(module, computed).to(device)
    with contextlib.suppress(NotImplementedError):  # An exported module's mode is fixed.
        module.eval()
    return _model(module, [ANY_SHAPE] * len(_input_names(module)), device)


def _load_script(content: bytes, device: str) -> Model:
    torch = import_extra("torch", "torch", "A worker")
    with warnings.catch_warnings(action="ignore"):  # that TorchScript is deprecated
        module = torch.jit.load(io.BytesIO(content), map_location=device).eval()
    arguments = module.forward.schema.arguments[1:]
    names = _needed([(argument.name, argument.has_default_value()) for argument in arguments])
    return _model(module, [ANY_SHAPE] * len(names), device)


def _load_exported(content: bytes, device: str) -> Model:
    torch = import_extra("torch", "torch", "A worker")
    with warnings.catch_warnings(action="ignore"):  # that its own buffer is not writable
        program = torch.export.load(io.BytesIO(content))
    if device != "cpu":
        passes = import_extra("torch.export.passes", "torch", "A worker")
        program = passes.move_to_device_pass(program, device)
    inputs = [n for n in program.graph.nodes if n.name in program.graph_signature.user_inputs]
    shapes = [tuple(n if isinstance(n, int) else None for n in i.meta["val"].shape) for i in inputs]
    return _model(program.module(), shapes, device)


def _model(module: Any, shapes: Sequence[Shape], device: str) -> Model:
    torch = sys.modules["torch"]
    weights = (p.dtype for p in module.parameters() if p.is_floating_point())
    dtype = next(weights, torch.float32)
    torch.empty(1, device=device)  # A module without weights has not met the device yet.

    def run(arrays: Sequence[Array]) -> Any:
        with torch.inference_mode():
            result = module(*(torch.tensor(array, dtype=dtype, device=device) for array in arrays))
        first = result[0] if isinstance(result, tuple | list) else result
        return first.to("cpu", torch.float32).numpy()

    return Model(run, shapes)


def _input_names(module: Any) -> list[str]:
    base = sys.modules["torch"].nn.Module
    module = getattr(module, "_orig_mod", module)  # beneath torch.compile
    called = module.forward if type(module).__call__ is base.__call__ else module.__call__
    arguments = [
        (argument.name, argument.default is not argument.empty)
        for argument in inspect.signature(called).parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    ]
    return _needed(arguments)


def _needed(arguments: Sequence[tuple[str, bool]]) -> list[str]:
    """Of (name, has a default): the picture, and a second if it is required or names the noise."""
    names = ["noisy"]
    for name, has_default in arguments[1:2]:
        if not has_default or re.fullmatch(r"nlf|sigma|noise(_?(map|level))?", name):
            names.append(name)
    return names


def _saved(save: Callable[[Any, Any], None], program: Any) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        save(program, file)
    return file.getvalue()
