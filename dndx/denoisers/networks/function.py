"""A function that a model description names, called as a network is."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dndx.denoisers.networks.model import Input, Model, names_the_noise
from dndx.kernels.types import Array


def needed_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The first, those without a default, and those whose names say that they take the noise."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not named or next(iter(parameters)) is not named[0]:
        named.insert(0, inspect.Parameter("noisy", inspect.Parameter.POSITIONAL_ONLY))
    return [named[0], *(p for p in named[1:] if p.default is p.empty or names_the_noise(p.name))]


def call_with(function: Any, arguments: Sequence[inspect.Parameter], values: Sequence[Any]) -> Any:
    """By position as far as the arguments have no default, and from there on by name."""
    pairs = list(zip(arguments, values, strict=True))
    by_name = {
        p.name: v for p, v in pairs[1:] if p.kind is p.KEYWORD_ONLY or p.default is not p.empty
    }
    return function(*(value for p, value in pairs if p.name not in by_name), **by_name)


def named_outputs(result: Any) -> dict[str, Any]:
    """One result, or several in lists and dicts. Those in a list are named by their numbers."""
    if isinstance(result, tuple | list):
        result = dict(zip(getattr(result, "_fields", range(len(result))), result, strict=True))
    if not isinstance(result, Mapping):
        return {"": result}
    return {
        f"{name}.{inner}".removesuffix("."): value
        for name, part in result.items()
        for inner, value in named_outputs(part).items()
    }


def load_function(function: Callable[..., Any], device: str) -> Model:
    """It takes and gives NumPy arrays with a batch axis."""
    arguments = needed_arguments(function)

    def run(arrays: Sequence[Array]) -> dict[str, Array]:
        outputs = named_outputs(call_with(function, arguments, arrays))
        return {name: np.asarray(output) for name, output in outputs.items()}

    return Model(run, [Input(argument.name) for argument in arguments])


def load_on_all_channels(function: Callable[..., Any], device: str) -> Model:
    """It is `f(noisy, nlf)`, with a number for each channel in `nlf`."""

    def run(arrays: Sequence[Array]) -> dict[str, Array]:
        noisy, a, b, sigma = (array[0] for array in arrays)
        outputs = named_outputs(function(noisy, {"a": a, "b": b, "sigma": sigma}))
        return {name: np.asarray(output)[None] for name, output in outputs.items()}

    levels = [Input(name, (1, None)) for name in ("a", "b", "sigma")]
    return Model(run, [Input("noisy"), *levels], ("beta1", "beta2", "uniform"))


def load_on_each_plane(function: Callable[..., Any], device: str) -> Model:
    """It is `f(noisy, nlf)`, as in the DND kit."""

    def on_plane(noisy: Array, nlf: Mapping[str, Array]) -> Any:
        return np.asarray(function(noisy[0], {k: v.item() for k, v in nlf.items()}))[None]

    model = load_on_all_channels(on_plane, device)
    return model._replace(inputs=[Input("noisy", (1, 1, None, None)), *model.inputs[1:]])
