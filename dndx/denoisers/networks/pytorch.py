"""PyTorch's networks: modules in memory, and programs saved by torch.export or TorchScript."""

import contextlib
import copy
import inspect
import io
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dndx.denoisers.networks.function import call_with, named_outputs, needed_arguments
from dndx.denoisers.networks.model import (
    Input,
    Model,
    TrainingModeError,
    import_extra,
    names_the_noise,
)
from dndx.denoisers.networks.network import Network
from dndx.errors import DndxError
from dndx.kernels.types import Array

_USUAL_CHANNELS = (4, 3, 1)
_UNBOUNDED = 2**31  # as an upper bound of a side


def read_program(path: Path) -> Network:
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
    return Network(str(path), load, content, is_file=True)


def as_network(candidate: Any) -> Network | None:
    """None for what is not PyTorch's, and for a module that is called as `f(noisy, nlf)`."""
    torch = sys.modules.get("torch")  # Whoever holds a module has imported it.
    if torch is None:
        return None
    name, is_safe = type(candidate).__name__, getattr(candidate, "thread_safe", False) is True
    if isinstance(candidate, torch.export.ExportedProgram):
        return Network(name, _load_exported, _saved(torch.export.save, candidate))
    if isinstance(candidate, torch.jit.ScriptModule):
        return Network(candidate.original_name, _load_script, _saved(torch.jit.save, candidate))
    if not isinstance(candidate, torch.nn.Module):
        return None
    inputs = [argument.name for argument in _arguments(candidate)]
    if len(inputs) == 2 and (inputs[1] == "nlf" or getattr(candidate, "all_channels", False)):
        return None
    network = Network(name, _load_module, candidate, thread_safe=is_safe)
    # The trial has a copy of its own, which is not kept.
    takes_tensors = len(inputs) != 2 or any(map(copy.copy(network).takes, _USUAL_CHANNELS))
    return network if takes_tensors else None


def is_pytorch(network: Network) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(network.source, bytes | torch.nn.Module)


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
    arguments = _arguments(module)
    inputs = [Input(argument.name) for argument in arguments]
    return _model(module, partial(call_with, module, arguments), inputs, device)


def _load_script(content: bytes, device: str) -> Model:
    torch = import_extra("torch", "torch", "A worker")
    with warnings.catch_warnings(action="ignore"):  # that TorchScript is deprecated
        module = torch.jit.load(io.BytesIO(content), map_location=device).eval()
    # A trace holds the mode as a constant, which eval() does not reach.
    for node in module.inlined_graph.nodes():
        if _depends_on_mode(node.kind()):
            _refuse_training_mode(dict(_constant_arguments(node)))
    first, *others = module.forward.schema.arguments[1:]
    needed = [a for a in others if not a.has_default_value() or names_the_noise(a.name)]
    numbers = {a.name for a in needed if "float" in str(a.type)}

    def call(tensors: Sequence[Any]) -> Any:
        given = zip((a.name for a in needed), tensors[1:], strict=True)
        return module(tensors[0], **{k: v.item() if k in numbers else v for k, v in given})

    inputs = [Input(a.name, () if a.name in numbers else None) for a in (first, *needed)]
    return _model(module, call, inputs, device)


def _load_exported(content: bytes, device: str) -> Model:
    torch = import_extra("torch", "torch", "A worker")
    with warnings.catch_warnings(action="ignore"):  # that its own buffer is not writable
        program = torch.export.load(io.BytesIO(content))
    if device != "cpu":
        passes = import_extra("torch.export.passes", "torch", "A worker")
        program = passes.move_to_device_pass(program, device)
    graphs = [m for m in program.graph_module.modules() if isinstance(m, torch.fx.GraphModule)]
    for graph in graphs:
        for node in graph.graph.nodes:
            if node.op == "call_function" and _depends_on_mode(str(node.target)):
                named = node.normalized_arguments(graph, normalize_to_only_use_kwargs=True)
                _refuse_training_mode(named.kwargs if named else {})
    placeholders = [node for node in program.graph.nodes if node.op == "placeholder"]
    specs = zip(placeholders, program.graph_signature.input_specs, strict=True)
    examples = {
        node.name: node.meta["val"] for node, spec in specs if spec.kind.name == "USER_INPUT"
    }
    names = [name for name, value in examples.items() if isinstance(value, torch.Tensor)]
    module = program.module()

    def call(tensors: Sequence[Any]) -> Any:
        # What is no tensor was fixed by the export, and must be given again as it was.
        given = examples | dict(zip(names, tensors, strict=True))
        arguments, keywords = program.call_spec.in_spec.unflatten(list(given.values()))
        return module(*arguments, **keywords)

    bounds = {str(length): bound for length, bound in program.range_constraints.items()}
    inputs = [_declared(name, examples[name].shape, bounds) for name in names]
    return _model(module, call, inputs, device)


def _declared(name: str, shape: Sequence[Any], bounds: Mapping[str, Any]) -> Input:
    ranges = [bounds.get(str(length)) for length in shape]
    return Input(
        name,
        tuple(length if isinstance(length, int) else None for length in shape),
        tuple(int(r.lower) if r else None for r in ranges),
        tuple(int(r.upper) if r and r.upper < _UNBOUNDED else None for r in ranges),
    )


def _depends_on_mode(operator: str) -> bool:
    return "dropout" in operator or "batch_norm" in operator


def _constant_arguments(node: Any) -> Iterator[tuple[str, Any]]:
    """Of a node of TorchScript. One that is computed stands as True, but for the mode itself."""
    for name in ("train", "training", "p", "running_mean"):
        if f" {name}," in node.schema() or f" {name})" in node.schema():
            value = node.namedInput(name)
            is_constant = value.node().kind() == "prim::Constant"
            yield name, value.toIValue() if is_constant else name in ("p", "running_mean")


def _refuse_training_mode(arguments: Mapping[str, Any]) -> None:
    if arguments.get("train") is True and arguments.get("p"):
        raise TrainingModeError("dropout")
    # Without running statistics, it works alike in both modes.
    if arguments.get("training") is True and arguments.get("running_mean") is not None:
        raise TrainingModeError("batch normalisation")


def _model(
    module: Any, call: Callable[[Sequence[Any]], Any], inputs: Sequence[Input], device: str
) -> Model:
    torch = sys.modules["torch"]
    weights = [p for p in module.parameters() if p.is_floating_point()]
    dtype = weights[0].dtype if weights else torch.float32
    torch.empty(1, device=device)  # A module without weights has not met the device yet.
    # So nothing is recorded for gradients, unless the network takes some inside itself.
    for weight in weights:
        weight.requires_grad_(False)

    def run(arrays: Sequence[Array]) -> dict[str, Array]:
        with torch.enable_grad():
            result = call([torch.tensor(array, dtype=dtype, device=device) for array in arrays])
        return {
            name: output.detach().to("cpu", torch.float32).numpy()
            for name, output in named_outputs(result).items()
            if isinstance(output, torch.Tensor)
        }

    return Model(run, inputs)


def _arguments(module: Any) -> list[inspect.Parameter]:
    base = sys.modules["torch"].nn.Module
    module = getattr(module, "_orig_mod", module)  # beneath torch.compile
    is_usual = type(module).__call__ is base.__call__
    return needed_arguments(module.forward if is_usual else module.__call__)


def _saved(save: Callable[[Any, Any], None], program: Any) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        save(program, file)
    return file.getvalue()
