"""Networks in ONNX files, run by ONNX Runtime."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dndx.denoisers.networks.network import Model, Network, import_extra
from dndx.errors import DndxError
from dndx.kernels.types import Array

_TYPES = {"tensor(float16)": "float16", "tensor(double)": "float64"}
_ERRORS_ONLY_RAISED = 4  # a log level; trying sizes would print each failure


def read_onnx(path: Path, device: str) -> Network:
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
    digest = hashlib.sha256(content).hexdigest()[:16]
    return Network(str(path), partial(_load, content), device, digest)


def _load(content: bytes, device: str) -> Model:
    runtime = import_extra("onnxruntime", "onnx", "A worker")
    options = runtime.SessionOptions()
    options.log_severity_level = _ERRORS_ONLY_RAISED
    options.intra_op_num_threads = 1  # dask owns the others
    provider, settings = _provider(device, runtime.get_available_providers())
    session = runtime.InferenceSession(content, options, [provider], [settings])
    if provider not in session.get_providers():  # It falls back on the CPU without raising.
        raise DndxError(f"ONNX Runtime could not start its {provider}.")
    inputs = session.get_inputs()

    def run(arrays: Sequence[Array]) -> Any:
        feed = {
            entry.name: array.astype(_TYPES.get(entry.type, "float32"))
            for entry, array in zip(inputs, arrays, strict=True)
        }
        return session.run(None, feed)[0]

    return Model(run, [tuple(n if isinstance(n, int) else None for n in i.shape) for i in inputs])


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
