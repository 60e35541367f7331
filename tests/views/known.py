"""Stored pairs of a scene with a formula, in which the tests know every flaw and its place."""

import hashlib

import numpy as np

from dndx.capture import Capture
from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.store.captures import write_capture
from dndx.store.pairs import PairWriter
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary

BETA = (1e-3, 1e-5)
GAIN, SHIFT = 1.1, (3.0, -5.0)  # the settings promise a gain of 1
BLACK, WHITE = 4000, 60000


def scene(y, x):
    return 0.3 + 0.2 * np.sin(y / 23) * np.cos(x / 31)


def part(shape, top, left, bottom, right):
    """The index of a rectangle, given in shares of a frame (..., y, x)."""
    rows, columns = shape[-2:]
    return np.s_[
        ..., int(top * rows) : int(bottom * rows), int(left * columns) : int(right * columns)
    ]


MOVED = (0.1, 0.1, 0.3, 0.3)  # flagged
WRONG = (0.6, 0.6, 0.9, 0.9)  # not flagged, though the truth is one sigma too bright


def add_pair(store, *, size=(192, 288), cfa="RGGB", verdict="good", method="matched", **labels):
    """Returns the noisy capture."""
    layout = ColourFilter.parse(cfa)
    y, x = (layout.split(place) for place in np.indices(size))
    latent, channels = GAIN * scene(y - SHIFT[0], x - SHIFT[1]), len(y)
    sigma = np.sqrt(BETA[0] * latent + BETA[1])
    labels = {"camera": "Alpha", "scene": "yard", "name": "noisy", "cfa": cfa} | labels
    rng = np.random.default_rng([*repr(sorted(labels.items())).encode()])
    noisy = _add_frame(store, rng.normal(latent, sigma), iso=800, exposure_time=0.01, **labels)
    labels["name"] = "reference"
    reference = _add_frame(store, scene(y, x), iso=100, exposure_time=0.08, **labels)
    truth, reasons = latent.astype(np.float32), np.zeros(latent.shape, np.uint8)
    truth[part(y.shape, *WRONG)] += sigma[part(y.shape, *WRONG)]
    reasons[part(y.shape, *MOVED)] = flags.MOVED
    writer = PairWriter(store, noisy, [reference], PairParameters(method=method))
    writer.write(Box.whole(y.shape), truth, reasons)
    noise = np.tile(BETA, (channels, 1))
    summary = TruthSummary(
        alpha1=np.full(channels, GAIN),
        alpha2=np.zeros(channels),
        shift=np.array(SHIFT),
        rotation=0.0,
        noise=noise,
        error=noise / 100,
        noise_error=noise / 100,
        truth_psnr=54.3,
        truth_psnr_low=53.1,
        truth_psnr_high=55.2,
        residual={
            "correlation": 0.0123,
            "autocorrelation": 0.0456,
            "variance": 3e-4,
            "excess": 1.1,
        },
        fractions={"valid": 0.96, "moved": 0.04},
        verdict=verdict,
        advice=() if verdict == "good" else ("Reshoot on a tripod.",),
    )
    writer.commit(summary)
    return noisy


def _add_frame(store, intensity, **labels):
    counts = np.rint(BLACK + intensity * (WHITE - BLACK)).astype(np.uint16)
    capture = Capture(
        shape=counts.shape,
        black_level=(BLACK,) * len(counts),
        white_level=WHITE,
        clip_low=(0,) * len(counts),
        clip_high=(WHITE,) * len(counts),
        digest=hashlib.sha256(counts.tobytes()).hexdigest(),
        **labels,
    )
    return write_capture(store, capture, counts)
