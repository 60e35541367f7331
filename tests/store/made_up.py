"""Small stores of random counts, whose content the tests know."""

import numpy as np

from dndx.calibration.records import CameraNoise
from dndx.capture import Capture, counts_digest
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.store.captures import write_capture
from dndx.store.noise import write_noise
from dndx.store.pairs import PairWriter
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary

WHITE = 16383.0


def add_capture(store, name, *, size=(8, 12), cfa="RGGB", seed=0, counts=None, **labels):
    """Returns the stored capture and its counts."""
    channels = len(ColourFilter.parse(cfa).channels)
    if counts is None:
        counts = np.random.default_rng(seed).integers(0, WHITE, (channels, *size), np.uint16)
    fields = {"scene": "yard", "camera": "Alpha", "iso": 100, "exposure_time": 0.01} | labels
    capture = Capture(
        name=name,
        cfa=cfa,
        shape=counts.shape,
        black_level=tuple(512.0 + n for n in range(channels)),
        white_level=WHITE,
        clip_low=(0.0,) * channels,
        clip_high=(WHITE,) * channels,
        digest=counts_digest(counts),
        **fields,
    )
    return write_capture(store, capture, counts), counts


def intensity(counts):
    black = 512.0 + np.arange(len(counts))[:, None, None]
    return (counts - black) / (WHITE - black)


def add_pair(store, noisy, references, *, seed=0, method="matched"):
    """Returns the ground truth and flags that it stored."""
    random = np.random.default_rng(seed)
    truth = random.random(noisy.shape, np.float32)
    flags = random.choice(np.uint8([0, 0, 1, 20]), noisy.shape)
    if noisy.shape[1] > 256:  # chunks of the fill value, which other writers leave out
        flags[:, 256:, :256], flags[:, 256:, 256:], truth[:, 256:, 256:] = 0, 2, np.nan
    writer = PairWriter(store, noisy, references, PairParameters(method=method))
    writer.write(Box.whole(noisy.shape), truth, flags)
    line = np.tile([1e-3, 1e-6], (noisy.shape[0], 1))
    summary = TruthSummary(
        alpha1=1 + np.arange(noisy.shape[0]) / 100,
        alpha2=np.full(noisy.shape[0], 0.002),
        shift=np.array([seed + 0.25, -0.5]),
        rotation=0.0,
        noise=line,
        error=line / 16,
        noise_error=line / 32,
        truth_psnr=50.0 + seed,
        residual={"excess": 1.0},
        fractions={"valid": np.mean(flags == 0)},
        verdict="good",
        advice=(),
    )
    writer.commit(summary)
    return truth, flags


def add_noise(store, camera, isos, channels=("R", "G1", "G2", "B")):
    """β1 is 1e-6 × ISO × (1 + the channel's number)."""
    beta1 = 1e-6 * np.outer(isos, 1 + np.arange(len(channels)))
    errors = {"beta1_stderr": beta1 / 50, "beta2_stderr": beta1 / 5000}
    labels = {"camera": camera, "isos": isos, "channels": channels, "origin": ["pairs"] * len(isos)}
    write_noise(store, CameraNoise(beta1=beta1, beta2=beta1 / 100, **errors, **labels))
