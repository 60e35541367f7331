"""Call a denoiser in each space as the DND kit does, and check its output."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from dndx.denoisers import Denoiser, wants_all_channels
from dndx.denoisers.common.wrapper import BuiltIn
from dndx.denoisers.networks.model import summary
from dndx.denoisers.networks.network import Network
from dndx.denoisers.registry import is_thread_safe
from dndx.denoisers.user.turns import one_at_a_time
from dndx.errors import DndxError, UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.noise_model import anscombe, inverse_anscombe
from dndx.kernels.types import Array

SPACES = ("raw", "vst", "srgb")
EVALUATED_ON = ("raw", "srgb")
# The rows of the paper's Table 3: applied on, evaluated on.
ROWS = (("raw", "raw"), ("raw", "srgb"), ("vst", "raw"), ("vst", "srgb"), ("srgb", "srgb"))
BASELINE = "noisy"

# A whole frame goes to a denoiser in tiles, in plane pixels. Their corners lie on multiples of 32
# for a network, whose strides then fall where they would on the whole frame.
TILE = 512
_PATCH_MARGIN, _NETWORK_MARGIN = 16, 64

# Undoing a mistake must leave less than this share of the squared distance from the input. For a
# sound output, chance does not come near it.
_SHARE_LEFT = 0.25
_BLOCK, _LEAST_BLOCKS = 4, 6  # means of blocks show the picture where noise hides it in pixels
_USUAL_GAINS = (0.01, 4.0)
# In a nearly black crop, a slight offset is a large gain too. No offset reaches this one.
_SLIGHT, _CERTAIN_GAIN = 0.02, 100.0
_TOO_BRIGHT = "is far brighter than its input, as if in 0..255 and not in 0..1"


class DenoiserFault(DndxError):
    """The denoiser raised, or gave back something that is no picture of its input."""


def checked_spaces(spaces: str | Iterable[str]) -> tuple[str, ...]:
    asked = [spaces] if isinstance(spaces, str) else list(spaces)
    if not asked or any(space not in SPACES for space in asked):
        raise UsageError(f"The spaces are {asked}. Choose among {', '.join(SPACES)}.")
    return tuple(space for space in SPACES if space in asked)


def tile_margin(denoiser: Denoiser) -> int:
    """The context around a tile. The built-in methods draw on little, and a network on much."""
    return _PATCH_MARGIN if isinstance(denoiser, BuiltIn) else _NETWORK_MARGIN


def spaces_of(denoiser: Denoiser) -> tuple[str, ...]:
    """Those that it can be applied in, which a model description may limit."""
    return denoiser.reading.spaces if isinstance(denoiser, Network) else SPACES


def result_space(denoiser: Denoiser | None, space: str) -> str:
    """ "srgb" where the result is a picture (y, x, 3), as a network may make of raw planes."""
    return "srgb" if isinstance(denoiser, Network) and denoiser.reading.returns == "srgb" else space


class DenoiserRunner:
    """One denoiser on one crop, or on the tiles of one frame.

    A network is told the frame's colour filter and white balance.
    """

    def __init__(
        self, denoiser: Denoiser, cfa: ColourFilter | None, white_balance: ArrayLike | None
    ) -> None:
        self.denoiser, self._cfa, self._white_balance = denoiser, cfa, white_balance
        self.seconds = 0.0  # wall time inside it
        self.split_colours = False  # it refused a colour picture, and took each colour alone
        self.refuses_mistakes = not isinstance(denoiser, BuiltIn)

    def run(self, space: str, noisy: Array, noise: Array, sigma: Array | float) -> Array:
        """Denoise raw planes (channel, y, x), or for "srgb" a picture (y, x, 3).

        `noise` is (channel, 2): β1 and β2 of the raw planes. `sigma` is that of `noisy`.
        """
        if space == "srgb":
            # The kit passes the raw a and b, which would give a network a wrong noise map.
            is_network = isinstance(self.denoiser, Network)
            a, b = (0.0, float(sigma) ** 2) if is_network else noise.mean(axis=0)
            return self._on_picture(noisy, (a, b, float(sigma)))
        if space == "raw":
            return self._on_planes(noisy, np.column_stack([noise, sigma]))
        beta = noise.T[..., None, None]
        # Brought back to [0, 1], which is the range that denoisers written for the kit expect.
        low = anscombe(0.0, *beta)
        span = anscombe(1.0, *beta) - low
        flat = 1 / span.ravel()
        levels = np.column_stack([0 * flat, flat**2, flat])
        denoised = self._on_planes((anscombe(noisy, *beta) - low) / span, levels)
        intensity = inverse_anscombe(denoised * span + low, *beta)
        # The inverse squares a wild result, which must stay finite in float32.
        return intensity.clip(-1, max(2, 2 * noisy.max())).astype(np.float32)

    def _on_planes(self, planes: Array, levels: Array) -> Array:
        if wants_all_channels(self.denoiser):
            result = self._call(planes, levels.T.copy())
            if result.shape != planes.shape:  # a picture, which cannot be set beside the planes
                self._inspect_picture(result)
                return result
        else:
            result = np.stack(list(map(self._call, planes, levels.tolist())))
        self._inspect(planes, result)
        return result

    def _on_picture(self, picture: Array, level: tuple[float, ...]) -> Array:
        colours, levels = np.moveaxis(picture, 2, 0), np.tile(level, (3, 1))
        if self.split_colours or wants_all_channels(self.denoiser):
            return np.moveaxis(self._on_planes(colours, levels), 0, 2)
        try:
            result = self._call(picture, levels[0].tolist())
        except DenoiserFault as fault:
            # One written for the kit's raw track knows only planes, and trips in these ways.
            if not isinstance(
                fault.__cause__, ValueError | TypeError | IndexError | RuntimeError | AssertionError
            ):
                raise
            self.seconds, self.split_colours = 0.0, True
            try:
                return np.moveaxis(self._on_planes(colours, levels), 0, 2)
            except DenoiserFault:
                raise fault from fault.__cause__
        self._inspect(colours, np.moveaxis(result, 2, 0))
        return result

    def _inspect(self, planes: Array, result: Array) -> None:
        if self.refuses_mistakes and (fault := likely_fault(planes, result)):
            raise DenoiserFault(f"returned an output that {fault}")

    def _inspect_picture(self, picture: Array) -> None:
        if self.refuses_mistakes and np.abs(picture).mean() > 1.5:
            raise DenoiserFault(f"returned an output that {_TOO_BRIGHT}")

    def _call(self, noisy: Array, level: Iterable[Any]) -> Array:
        # Copies, since the denoiser may write to what it is given.
        given, shape = np.array(noisy, np.float32, order="C"), noisy.shape
        nlf, sensor = dict(zip(("a", "b", "sigma"), level, strict=True)), dict[str, Any]()
        is_network = isinstance(self.denoiser, Network)
        if is_network and self._cfa and len(noisy) == len(self._cfa.channels):
            sensor = {"cfa": self._cfa, "white_balance": self._white_balance}
        if result_space(self.denoiser, "raw") == "srgb":
            shape = 2 * shape[1], 2 * shape[2], 3
        with contextlib.nullcontext() if is_thread_safe(self.denoiser) else one_at_a_time():
            start = time.perf_counter()
            try:
                # A copy, since it may fill the same array at its next call.
                return _checked(self._result(given, nlf, sensor), shape)
            finally:
                self.seconds += time.perf_counter() - start

    def _result(self, noisy: Array, nlf: dict[str, Any], sensor: dict[str, Any]) -> Any:
        try:
            return self.denoiser(noisy, nlf, **sensor)
        except (Exception, SystemExit) as error:
            if isinstance(self.denoiser, Network):
                reason = error if isinstance(error, DndxError) else f"failed: {summary(error)}"
                raise DenoiserFault(str(reason)) from error
            raise DenoiserFault(f"raised {type(error).__name__}: {error}{_place(error)}") from error


def _checked(result: Any, shape: tuple[int, ...]) -> Array:
    try:
        values = np.asarray(result)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "fiu":
        kind = f"an array of {values.dtype}" if values.ndim else type(result).__name__
        raise DenoiserFault(f"returned {kind}, where a NumPy array of real numbers is due")
    if values.shape != shape:
        hint = ", so it is likely transposed" if sorted(values.shape) == sorted(shape) else ""
        raise DenoiserFault(
            f"returned the shape {values.shape} for an input of shape {shape}{hint}"
        )
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    if count := np.count_nonzero(~np.isfinite(values)):
        raise DenoiserFault(f"returned NaN or infinity in {count} of {values.size} values")
    return values


def _place(error: BaseException) -> str:
    """The line of the denoiser's own function that failed."""
    step = error.__traceback__ and error.__traceback__.tb_next
    return f" ({step.tb_frame.f_code.co_filename}, line {step.tb_lineno})" if step else ""


def likely_fault(noisy: Array, output: Array) -> str | None:
    """What seems wrong with an output (channel, y, x), which should lie near its input.

    >>> noisy = np.random.default_rng(0).random((4, 16, 16))
    >>> likely_fault(noisy, noisy[::-1]), likely_fault(noisy, 0.9 * noisy)
    ('has its channels exchanged', None)
    """
    views = [(noisy.astype(float), output.astype(float))]
    if min(noisy.shape[1:]) >= _BLOCK * _LEAST_BLOCKS:
        views.append((_block_means(noisy), _block_means(output)))
    for given, result in views:
        limit = _SHARE_LEFT * np.mean(np.square(result - given))
        for fault, undone in _undone(given, result):
            if np.mean(np.square(undone - given)) < limit:
                return fault
    given, result = views[0]
    if np.mean(np.square(result - given)) > max(1, np.mean(np.square(given))):
        return "lies far outside 0..1"
    if result.mean() < min(given.mean(), 0) - 5 * _SLIGHT:
        return "lies far below black, as if in -1..1 and not in 0..1"
    return None


def _undone(given: Array, result: Array) -> Iterator[tuple[str, Array]]:
    """Each mistake, with the result as it would be without it."""
    gain = np.sum(result * given) / max(np.sum(given * given), np.finfo(float).tiny)
    if gain > (_USUAL_GAINS[1] if np.abs(result - given).mean() > _SLIGHT else _CERTAIN_GAIN):
        yield _TOO_BRIGHT, result / gain
    elif 0 < gain < _USUAL_GAINS[0]:
        yield "is far darker than its input, as if divided by 255", result / gain
    likeness = np.einsum("ayx,byx->ab", given, result)
    yield "has its channels exchanged", result[linear_sum_assignment(likeness, maximize=True)[1]]
    if result.shape[1] == result.shape[2]:
        yield "is transposed", result.swapaxes(1, 2)
    for axes in (1, 2, (1, 2)):
        yield "is flipped", np.flip(result, axes)
    # In a frame that is darker than its noise, a sound result is near 0 too.
    if given.shape[2] > 1 and given.mean() > np.diff(given).std():
        yield "is near 0, as if it were the noise and not the picture", given - result


def _block_means(planes: Array) -> Array:
    rows, columns = (side // _BLOCK for side in planes.shape[1:])
    whole = planes[:, : rows * _BLOCK, : columns * _BLOCK]
    return np.asarray(whole.reshape(-1, rows, _BLOCK, columns, _BLOCK).mean((2, 4), dtype=float))
