"""Small networks, written in ONNX's own text format."""

import numpy as np
import pytest

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

PLANES = "float[n, 4, y, x]"


def write(path, body, inputs=f"{PLANES} noisy", outputs=f"{PLANES} out", **constants):
    text = f'<ir_version: 8, opset_import: ["" : 17]> net ({inputs}) => ({outputs}) {{ {body} }}'
    model = onnx.parser.parse_model(text)
    for name, value in constants.items():
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == float else array
        model.graph.initializer.append(onnx.numpy_helper.from_array(array, name))
    onnx.save(model, path)
    return path


def describe(path, **keys):
    """A description beside the model."""
    lines = (f"{key}: {value}\n" for key, value in {"model": path.name, **keys}.items())
    path.with_suffix(".yaml").write_text("".join(lines))
    return path.with_suffix(".yaml")
