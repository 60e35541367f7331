"""Stores of simulated frames whose ground truth is the latent image."""

import hashlib

import numpy as np
from scipy.ndimage import gaussian_filter

from dndx.capture import Capture
from dndx.kernels.geometry import Box
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair
from dndx.store.captures import write_capture
from dndx.store.pairs import PairWriter
from dndx.truth.records import PairParameters
from dndx.truth.summary import TruthSummary

MATRIX = ((1.7, -0.5, -0.2), (-0.2, 1.5, -0.3), (0.0, -0.5, 1.5))
GAINS = {"R": 2.0, "G": 1.0, "B": 1.5, "C": 1.1, "M": 1.2, "Y": 1.0}


def blur(noisy, nlf):
    return gaussian_filter(noisy, 0.7, axes=(0, 1))


def store_frame(store, sensor, planes, *, colour=True, **labels):
    cfa, channels = sensor.colour_filter, len(planes)
    counts = cfa.split(sensor.counts(planes))
    if colour and channels > 1:
        is_rgb = set(cfa.colours) == set("RGB")
        labels["white_balance"] = tuple(GAINS[c] for c in cfa.colours)
        four = ((-0.4, 0.9, -0.5, 1.0), (0.8, -0.4, 0.3, 0.3), (-0.3, 0.8, 0.9, -0.4))
        labels["colour_matrix"] = MATRIX if is_rgb else four
    capture = Capture(
        cfa=str(cfa),
        shape=counts.shape,
        black_level=(float(sensor.black_level),) * channels,
        white_level=float(sensor.white_level),
        clip_low=(0.0,) * channels,
        clip_high=(float(sensor.white_level),) * channels,
        digest=hashlib.sha256(counts.tobytes()).hexdigest(),
        **{"camera": "Alpha One", "iso": 3200, "exposure_time": 0.001} | labels,
    )
    return write_capture(store, capture, counts)


def add_pair(store, scene="yard", *, cfa="GRBG", shape=(96, 144), seed=0, flags=None, **labels):
    """The truth is the latent image. Returns the simulated pair.

    With a `ratio`, the noisy frame is exposed that much less at the reference's ISO.
    """
    sensor, method = Sensor(cfa=cfa), labels.pop("method", "matched")
    ratio, verdict = labels.pop("ratio", 1), labels.pop("verdict", "good")
    noise = 2e-3 * (seed + 1) / ratio, 1e-5 if ratio == 1 else (0.05 / ratio) ** 2
    changes = Changes(exposure_ratio=ratio)
    pair = simulate_pair(shape=shape, sensor=sensor, noise=noise, changes=changes, seed=seed)
    iso, time = (100, 0.032) if ratio == 1 else (3200, 0.001 * ratio)
    longer = {"name": f"ref{seed}", "iso": iso, "exposure_time": labels.pop("reference_time", time)}
    labels = {"scene": scene, "name": "shot"} | labels
    noisy = store_frame(store, sensor, pair.noisy, **labels)
    reference = store_frame(store, sensor, pair.reference, **labels | longer)
    channels = len(pair.noisy)
    invalid = np.zeros(noisy.shape, np.uint8) if flags is None else flags
    writer = PairWriter(
        store, noisy, [reference], PairParameters(method=method), str(invalid.sum())
    )
    writer.write(Box.whole(noisy.shape), pair.latent, invalid)
    error = np.tile([np.nan] * 2 if method == "given" else [2e-5, 1e-8], (channels, 1))
    error = error / [ratio, ratio**2]
    summary = TruthSummary(
        alpha1=np.ones(channels) / ratio,
        alpha2=np.zeros(channels),
        shift=np.zeros(2),
        rotation=0.0,
        noise=pair.noise * (1 + np.arange(channels)[:, None] / 100),
        error=error,
        noise_error=error,
        truth_psnr=55.0,
        residual=dict.fromkeys(("correlation", "autocorrelation", "variance", "excess"), 0.0),
        fractions={"valid": 1.0},
        verdict=verdict,
        advice=(),
    )
    writer.commit(summary)
    return pair
