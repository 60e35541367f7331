"""From a name, a file or `module:function` to something that can be called."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from dndx.denoisers.user import loading
from dndx.errors import DndxError, UsageError

if TYPE_CHECKING:
    from dndx.denoisers.networks.description import Description
    from dndx.denoisers.networks.network import Network

Denoiser = Callable[[Any, Any], Any]
Spec: TypeAlias = str | os.PathLike[str] | Callable[..., Any]

OF_THE_PAPER = ("bm3d", "wnnm", "ksvd", "epll", "foe", "ncsr", "mlp", "tnrd")
BUILT_IN = (*OF_THE_PAPER, "bm3d-joint")
ENTRY_POINTS = "dndx.denoisers"

_MODEL_SUFFIXES = (".onnx", ".pt2", ".pt", ".pth", ".ts", ".jit", ".torchscript", ".ckpt")
_DESCRIPTION_SUFFIXES = (".yaml", ".yml")

_Marked = TypeVar("_Marked", bound=Callable[..., Any])


def get(spec: Spec, *, device: str | None = None) -> Denoiser:
    """Find the denoiser that a name, a file or a network stands for.

    Parameters
    ----------
    spec : str, path or callable
        One of `names()`; an ONNX file; a program saved by `torch.export.save` or TorchScript; a
        model description (.yaml); a `torch.nn.Module`; an .npz file of `dndx train`; a function
        `f(noisy, nlf)`; or "module:name" of a function or a module of PyTorch. `module` is a .py
        file in the current folder, an installed module, a package in that folder, or the path of
        a .py file.
    device : str, optional
        Where a network runs, such as "cuda:0". The default is the CPU.

    Returns
    -------
    callable
        `f(noisy, nlf)`, which returns an array of the shape of `noisy`.

    Examples
    --------
    >>> get("bm3d")
    BuiltIn(name='bm3d', weights=None)
    """
    return described(*model_of(spec), name=spec_text(spec), device=device)


def model_of(spec: Spec) -> tuple[str | Callable[..., Any], Description | None]:
    """The model that a description names, and the description. Any other `spec` has none."""
    text = os.fspath(spec) if isinstance(spec, os.PathLike) else spec
    if not isinstance(text, str) or not text.lower().endswith(_DESCRIPTION_SUFFIXES):
        return text, None
    from dndx.denoisers.networks.description import read_description

    path = Path(text).expanduser()
    model, description = read_description(path)
    beside = os.fspath(path.parent / Path(model).expanduser())
    if is_model_file(beside):
        return beside, description
    if ":" not in model:
        raise DndxError(f"{path}: `model` is {model!r}. Name a model file or module:function.")
    loading.look_in(path.parent.resolve())
    file = loading.named_file(beside)
    return f"{file}:{model.rpartition(':')[2]}" if file else model, description


def is_model_file(spec: str) -> bool:
    path = Path(spec).expanduser()
    return path.suffix.lower() in _MODEL_SUFFIXES and (":" not in path.name or path.is_file())


def described(
    text: str | Callable[..., Any],
    description: Description | None,
    *,
    name: str,
    device: str | None,
) -> Denoiser:
    """The denoiser for what `model_of` gives."""
    # Imported late, so that `dndx --help` starts without NumPy.
    from dndx.denoisers.common.wrapper import BuiltIn
    from dndx.denoisers.networks.network import Network
    from dndx.denoisers.networks.pytorch import as_network

    found = _named(text) if isinstance(text, str) else text
    found = as_network(found) or found
    if description and callable(found) and not isinstance(found, BuiltIn):
        network = found if isinstance(found, Network) else _as_network(found, description, name)
        found = network.described(description, name if isinstance(text, str) else None)
    if isinstance(found, Network):
        return found.on(device or found.device)
    if callable(found):
        return found
    if isinstance(text, str):
        raise UsageError(
            f"denoiser {text!r} is of type {type(found).__name__} and cannot be called; "
            "name a function f(noisy, nlf)"
        )
    raise UsageError(f"a denoiser is a name, a file, 'module:function' or a callable, not {text!r}")


def names() -> list[str]:
    """List the denoisers that have a name.

    Returns
    -------
    list of str
        The built-in ones, then those that installed packages offer as entry points.

    Examples
    --------
    >>> names()[:3]
    ['bm3d', 'wnnm', 'ksvd']
    """
    offered = metadata.entry_points(group=ENTRY_POINTS).names
    return [*BUILT_IN, *sorted(offered - set(BUILT_IN))]


def all_channels(denoiser: _Marked) -> _Marked:
    """Mark a function that wants all channels at once.

    Parameters
    ----------
    denoiser : callable
        It will get (channel, y, x), and an `nlf` whose values have a number for each channel.

    Returns
    -------
    callable
        The same function, or a wrapper if it takes no attributes.

    Examples
    --------
    >>> @all_channels
    ... def network(noisy, nlf):
    ...     return noisy
    >>> wants_all_channels(network), wants_all_channels(get("bm3d"))
    (True, False)
    """
    return _marked(denoiser, "all_channels")


def thread_safe(denoiser: _Marked) -> _Marked:
    """Mark a function or a module that several threads may call at once.

    Parameters
    ----------
    denoiser : callable
        It keeps no state between or within calls, and neither does any network that it runs.

    Returns
    -------
    callable
        The same function, or a wrapper if it takes no attributes.
    """
    return _marked(denoiser, "thread_safe")


def is_thread_safe(denoiser: Denoiser) -> bool:
    return _has_mark(denoiser, "thread_safe")


def wants_all_channels(denoiser: Denoiser) -> bool:
    """Tell whether a denoiser takes all channels at once.

    Parameters
    ----------
    denoiser : callable
        What `get` returns.

    Returns
    -------
    bool
        True for a network, for "bm3d-joint", and for the mark of `all_channels`, also beneath
        `functools.partial`.
    """
    return _has_mark(denoiser, "all_channels")


def name_of(spec: Spec, denoiser: Denoiser) -> str:
    """What tables and messages call it, unless the user gives a label."""
    from dndx.denoisers.common.wrapper import BuiltIn
    from dndx.denoisers.networks.network import Network

    if isinstance(spec, str | os.PathLike):
        text = os.fspath(spec)
        return text.lower() if text.lower() in BUILT_IN else text
    if isinstance(denoiser, BuiltIn) and denoiser.weights:
        return denoiser.weights.name
    if isinstance(denoiser, BuiltIn | Network):
        return denoiser.name
    if isinstance(denoiser, functools.partial) and not hasattr(denoiser, "__name__"):
        keywords = denoiser.keywords.items()
        plain = ", ".join(f"{k}={v}" for k, v in keywords if isinstance(v, int | float | str))
        return f"{name_of(denoiser.func, denoiser.func)}({plain})".removesuffix("()")
    return str(getattr(denoiser, "__name__", type(denoiser).__name__))


def known_version(denoiser: Denoiser) -> str | None:
    """A digest of all that a built-in method or a model file computes with; None for any other."""
    from dndx.denoisers.common.wrapper import BuiltIn
    from dndx.denoisers.networks.network import Network

    if isinstance(denoiser, BuiltIn):
        return denoiser.fingerprint()
    return denoiser.digest if isinstance(denoiser, Network) else None


def spec_text(spec: Spec) -> str:
    return os.fspath(spec) if isinstance(spec, str | os.PathLike) else name_of(spec, spec)


def _marked(denoiser: _Marked, mark: str) -> _Marked:
    try:
        setattr(denoiser, mark, True)
    except AttributeError:  # Bound methods and compiled functions take no attributes.
        return cast(_Marked, _marked(functools.wraps(denoiser)(functools.partial(denoiser)), mark))
    return denoiser


def _has_mark(denoiser: object, mark: str) -> bool:
    if getattr(denoiser, mark, False) is True:
        return True
    return isinstance(denoiser, functools.partial) and _has_mark(denoiser.func, mark)


def _as_network(found: Callable[..., Any], description: Description, name: str) -> Network:
    """A function that a description names. One that needs no argument builds the network."""
    from dndx.denoisers.networks import function, pytorch
    from dndx.denoisers.networks.model import names_the_noise
    from dndx.denoisers.networks.network import Network

    if all(p.default is not p.empty for p in inspect.signature(found).parameters.values()):
        try:
            found = found()
        except (Exception, SystemExit) as error:
            raise DndxError(f"{name}: building its model raised {error!r}.") from error
        if network := pytorch.as_network(found):
            return network
        if not callable(found):
            raise DndxError(f"{name}: its model is {type(found).__name__}. Return the network.")
    _, *others = (argument.name for argument in function.needed_arguments(found))
    is_joint = description.channels or description.layout or description.returns in ("rgb", "srgb")
    if len(others) != 1 or description.noise or (others != ["nlf"] and names_the_noise(others[0])):
        load = function.load_function
    elif is_joint or wants_all_channels(found):
        load = function.load_on_all_channels
    else:
        load = function.load_on_each_plane
    return Network(name, load, found, thread_safe=is_thread_safe(found))


def _named(spec: str) -> object:
    from dndx.denoisers.common.wrapper import BuiltIn

    path = Path(spec).expanduser()
    if spec.endswith(".npz"):
        from dndx.denoisers.common.trained import read_weights

        return BuiltIn(read_weights(path.resolve())[0], path.resolve())
    if is_model_file(spec):
        from dndx.denoisers.networks import onnx, pytorch

        if not path.is_file():
            raise UsageError(
                f"denoiser {spec!r}: there is no file {path.resolve()}; check the path"
            )
        read = onnx.read_onnx if path.suffix.lower() == ".onnx" else pytorch.read_program
        return read(path)
    if ":" in spec:
        return loading.find(spec)
    return BuiltIn(spec.lower()) if spec.lower() in BUILT_IN else _from_entry_point(spec)


def _from_entry_point(name: str) -> object:
    for point in metadata.entry_points(group=ENTRY_POINTS, name=name):
        try:
            return point.load()
        except Exception as error:
            raise DndxError(
                f"denoiser {name!r}: loading its entry point {point.value} raised {error!r}; "
                "fix or reinstall the package that offers it"
            ) from error
    if name.endswith(".py"):
        raise UsageError(f"denoiser {name!r} lacks the function; write it as {name}:function")
    close = difflib.get_close_matches(name.lower(), names(), n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise UsageError(
        f"there is no denoiser {name!r}{hint}; choose from {', '.join(names())}, "
        "or name your own as a model file or as module:function"
    )
