"""Networks in ONNX files, run by ONNX Runtime."""

import hashlib
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dndx.denoisers.networks.network import Model, Network, import_extra
from dndx.errors import DndxError
from dndx.kernels.types import Array

# The entry "location" of a tensor that lies in another file, up to the length of that file's name.
_EXTERNAL_FILE = re.compile(rb"\n\x08location\x12([\x80-\xff]?[\x00-\x7f])")
_TYPES = {"tensor(float16)": "float16", "tensor(double)": "float64"}
_ERRORS_ONLY_RAISED = 4  # a log level; trying sizes would print each failure


def read_onnx(path: Path, device: str) -> Network:
    """The files are read now, so that the digest is that of what will run, on any worker."""
    import_extra("onnxruntime", "onnx", path)
    files = {path.name: path.read_bytes()}
    for name in sorted(set(_external_files(files[path.name]))):
        if (
            Path(name).is_absolute()
            or ".." in Path(name).parts
            or not (path.parent / name).is_file()
        ):
            raise DndxError(
                f"{path} keeps its weights in {name!r}, which is not in its folder. Copy that "
                "file there, or export the model as one file."
            )
        files[name] = (path.parent / name).read_bytes()
    digest = hashlib.sha256()
    for content in files.values():
        digest.update(content)
    return Network(str(path), partial(_load, files), device, digest.hexdigest()[:16])


def _external_files(model: bytes) -> Iterator[str]:
    """PyTorch's exporter writes the weights beside the model, which then says nothing of them."""
    for found in _EXTERNAL_FILE.finditer(model):
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(found[1]))
        yield model[found.end() : found.end() + length].decode(errors="replace")


def _load(files: Mapping[str, bytes], device: str) -> Model:
    runtime = import_extra("onnxruntime", "onnx", "A worker")
    options = runtime.SessionOptions()
    options.log_severity_level = _ERRORS_ONLY_RAISED
    options.intra_op_num_threads = 1  # dask owns the others
    provider, settings = _provider(device, runtime.get_available_providers())
    with tempfile.TemporaryDirectory(prefix="dndx-model-", ignore_cleanup_errors=True) as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        model = str(Path(folder, next(iter(files))))
        session = runtime.InferenceSession(model, options, [provider], [settings])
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
