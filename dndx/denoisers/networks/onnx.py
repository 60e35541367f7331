"""Networks in ONNX files, run by ONNX Runtime."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dndx.denoisers.networks.model import Input, Model, TrainingModeError, import_extra
from dndx.denoisers.networks.network import Network
from dndx.errors import DndxError
from dndx.kernels.types import Array

_TYPES = {"tensor(float16)": "float16", "tensor(double)": "float64"}
_ERRORS_ONLY_RAISED = 4  # a log level; trying sizes would print each failure


def read_onnx(path: Path) -> Network:
    """The files are read now, so that the digest is that of what will run, on any worker."""
    import_extra("onnxruntime", "onnx", path)
    onnx = import_extra("onnx", "onnx", path)
    try:
        content = onnx.load(path).SerializeToString()  # with weights that lie in other files
    except Exception as error:
        raise DndxError(
            f"{path} cannot be loaded ({error}). Copy it again with any file of weights that "
            "belongs beside it, or export the model as one file of under 2 GB."
        ) from error
    return Network(str(path), _load, content, is_file=True, thread_safe=True)


def _load(content: bytes, device: str) -> Model:
    runtime = import_extra("onnxruntime", "onnx", "A worker")
    _refuse_training_mode(content)
    options = runtime.SessionOptions()
    options.log_severity_level = _ERRORS_ONLY_RAISED
    options.intra_op_num_threads = 1  # dask owns the others
    provider, settings = _provider(device, runtime.get_available_providers())
    session = runtime.InferenceSession(content, options, [provider], [settings])
    if provider not in session.get_providers():  # It falls back on the CPU without raising.
        raise DndxError(f"ONNX Runtime could not start its {provider}.")
    inputs, outputs = session.get_inputs(), [entry.name for entry in session.get_outputs()]

    def run(arrays: Sequence[Array]) -> dict[str, Array]:
        feed = {
            entry.name: array.astype(_TYPES.get(entry.type, "float32"))
            for entry, array in zip(inputs, arrays, strict=True)
        }
        return dict(zip(outputs, map(np.asarray, session.run(outputs, feed)), strict=True))

    shapes = [tuple(n if isinstance(n, int) and n > 0 else None for n in i.shape) for i in inputs]
    return Model(run, [Input(i.name, shape) for i, shape in zip(inputs, shapes, strict=True)])


def _refuse_training_mode(content: bytes) -> None:
    onnx = import_extra("onnx", "onnx", "A worker")
    model = onnx.load_from_string(content)
    nodes = [node for part in (model.graph, *model.functions) for node in _nodes(part)]
    constants = {tensor.name: tensor for tensor in model.graph.initializer}
    constants |= {n.output[0]: n.attribute[0].t for n in nodes if n.op_type == "Constant"}
    for node in nodes:
        # Only in training does it also give its running statistics.
        if node.op_type == "BatchNormalization" and len(node.output) > 1:
            raise TrainingModeError("batch normalisation")
        is_stated = node.op_type == "Dropout" and len(node.input) == 3
        if is_stated and node.input[2] in constants:
            settings = (constants[name] for name in node.input[1:] if name in constants)
            if all(onnx.numpy_helper.to_array(setting).any() for setting in settings):
                raise TrainingModeError("dropout")


def _nodes(graph: Any) -> Iterator[Any]:
    """Those in branches and loops too."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from _nodes(attribute.g)


def _provider(device: str, available: Sequence[str]) -> tuple[str, dict[str, str]]:
    """From a device as PyTorch names it, such as "cpu" or "cuda:1"."""
    kind, _, number = device.partition(":")
    kinds = {name.removesuffix("ExecutionProvider").lower(): name for name in available}
    if kind.lower() not in kinds:
        raise DndxError(
            f"this ONNX Runtime has only {', '.join(sorted(kinds))}. For cuda, install "
            "onnxruntime-gpu in its place."
        )
    return kinds[kind.lower()], {"device_id": number} if number else {}
