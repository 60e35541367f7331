"""A loaded network, and what its file says of its inputs."""

import importlib
import re
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

from dndx.errors import DndxError
from dndx.kernels.types import Array

Shape = tuple[int | None, ...]  # None where any length will do

# What a word in an input's name says that it takes. The first that fits counts.
_NOISE_WORDS = {
    "variance": r"var|variances?|sigma_?(2|sq|squared)",
    "beta1": r"beta_?1|shot",
    "beta2": r"beta_?2|read",
    "sigma": r"sigmas?|std|stddev",
}


class TrainingModeError(Exception):
    """Its text is the kind of layer that was left in training mode."""


class Input(NamedTuple):
    name: str
    shape: Shape | None = None  # None where the file does not say
    least: Shape = (None,) * 4  # the bounds of its free axes
    largest: Shape = (None,) * 4


class Model(NamedTuple):
    """`run` takes an array for each of the `inputs`, and gives the outputs by name."""

    run: Callable[[Sequence[Array]], Mapping[str, Array]]
    inputs: Sequence[Input]
    noise: tuple[str, ...] = ()  # what the `others` take, where that is certain

    @property
    def picture(self) -> Input:
        """The input that takes the noisy planes."""
        planes = [i for i in self.inputs if i.shape is None or len(i.shape) == 4]
        return min(planes or self.inputs, key=lambda i: names_the_noise(i.name))

    @property
    def others(self) -> list[Input]:
        """The inputs that are told the noise."""
        return [i for i in self.inputs if i is not self.picture]


def noise_named(name: str) -> str | None:
    """What an input of this name takes, if the name tells.

    >>> noise_named("noise_var:0"), noise_named("sigma"), noise_named("input_2")
    ('variance', 'sigma', None)
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    for kind, pattern in _NOISE_WORDS.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", words):
            return kind
    return None


def names_the_noise(name: str) -> bool:
    return bool(noise_named(name) or re.fullmatch(r"nlf|noise(_?(map|level))?", name))


def import_extra(module: str, extra: str, user: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DndxError(
            f"{user} needs the package {module} ({error}). Install it with: "
            f'pip install "dndx[{extra}]"'
        ) from error


def summary(error: BaseException) -> str:
    """TorchScript puts a traceback before its cause, and ONNX Runtime breaks lines."""
    lines = str(error).strip().splitlines()
    text = lines[-1] if "Traceback" in str(error) else " ".join(" ".join(lines).split())
    return text or type(error).__name__
