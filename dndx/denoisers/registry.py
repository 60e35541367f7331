"""From a name, an entry point or `module:function` to something that can be called."""

import difflib
import functools
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

from dndx.denoisers.user import loading
from dndx.errors import DndxError, UsageError

Denoiser = Callable[[Any, Any], Any]

BUILT_IN = ("bm3d", "wnnm", "ksvd", "epll", "foe", "ncsr", "mlp", "tnrd")
ENTRY_POINTS = "dndx.denoisers"

_Marked = TypeVar("_Marked", bound=Callable[..., Any])


def names() -> list[str]:
    """The built-in denoisers, then those that installed packages offer as entry points.

    >>> names()[:3]
    ['bm3d', 'wnnm', 'ksvd']
    """
    offered = metadata.entry_points(group=ENTRY_POINTS).names
    return [*BUILT_IN, *sorted(offered - set(BUILT_IN))]


def get(spec: str | os.PathLike[str] | Denoiser) -> Denoiser:
    """The denoiser that `spec` stands for: one of `names()`, `module:function`, a callable, or an
    .npz file of `dndx train`.

    `module` is a .py file in the current folder, else an installed module or a package in that
    folder. It may also be given as the path of a .py file.

    >>> get("bm3d")
    BuiltIn(name='bm3d', weights=None)
    """
    if callable(spec):
        return spec
    from dndx.denoisers.common.wrapper import BuiltIn

    if isinstance(spec, os.PathLike):
        spec = os.fspath(spec)
    if not isinstance(spec, str):
        raise UsageError(f"a denoiser is a name, 'module:function' or a callable, not {spec!r}")
    if spec.endswith(".npz"):
        from dndx.denoisers.common.trained import method_of

        weights = Path(spec).expanduser().resolve()
        return BuiltIn(method_of(weights), weights)
    if ":" in spec:
        return _callable(loading.find(spec), spec)
    if spec.lower() in BUILT_IN:
        return BuiltIn(spec.lower())
    return _callable(_from_entry_point(spec), spec)


def all_channels(denoiser: _Marked) -> _Marked:
    """Mark a denoiser that wants all channels of a crop at once, as (channel, y, x).

    >>> @all_channels
    ... def network(noisy, nlf):
    ...     return noisy
    >>> wants_all_channels(network), wants_all_channels(get("bm3d"))
    (True, False)
    """
    try:
        cast(Any, denoiser).all_channels = True
    except AttributeError:  # Bound methods and compiled functions take no attributes.
        return cast(_Marked, all_channels(functools.wraps(denoiser)(functools.partial(denoiser))))
    return denoiser


def wants_all_channels(denoiser: Denoiser) -> bool:
    """Whether `denoiser` carries the mark of `all_channels`, also beneath `functools.partial`."""
    if getattr(denoiser, "all_channels", False) is True:
        return True
    return isinstance(denoiser, functools.partial) and wants_all_channels(denoiser.func)


def _callable(found: object, spec: str) -> Denoiser:
    if not callable(found):
        raise UsageError(
            f"denoiser {spec!r} is of type {type(found).__name__} and cannot be called; "
            "name a function f(noisy, nlf)"
        )
    return found


def _from_entry_point(name: str) -> object:
    for point in metadata.entry_points(group=ENTRY_POINTS, name=name):
        try:
            return point.load()
        except Exception as error:
            raise DndxError(
                f"denoiser {name!r}: loading its entry point {point.value} raised {error!r}; "
                "mend or reinstall the package that offers it"
            ) from error
    if name.endswith(".py"):
        raise UsageError(f"denoiser {name!r} lacks the function; write it as {name}:function")
    close = difflib.get_close_matches(name.lower(), names(), n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise UsageError(
        f"there is no denoiser {name!r}{hint}; choose from {', '.join(names())}, "
        "or name your own as module:function"
    )
