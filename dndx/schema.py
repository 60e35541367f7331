"""Names of everything in a store, with dimensions and meaning."""

from typing import Any, Literal, get_args

import numpy as np

FORMAT_VERSION = 1

Kind = Literal[
    "captures", "surveys", "noise", "darks", "masks", "pairs", "crops", "scores", "exports"
]
KINDS: tuple[Kind, ...] = get_args(Kind)  # each is made from those before it

PLANES = ("channel", "y", "x")
LABELS = ("camera", "scene", "iso", "name")  # together they tell a store's frames apart
_SCORED = ("evaluated_on", "crop")

# name: (dimensions within one capture or pair, meaning)
VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "camera": ((), "camera that took the frame"),
    "scene": ((), "scene that the frame shows"),
    "iso": ((), "ISO speed"),
    "name": ((), "name of the frame in its scene"),
    "cfa": ((), "one period of the colour filter, by rows"),
    "exposure_time": ((), "exposure time, in seconds"),
    "channel": (("channel",), "site in a period of the colour filter"),
    "sensor_y": (("y",), "sensor row at which this period of the colour filter begins"),
    "sensor_x": (("x",), "sensor column at which this period of the colour filter begins"),
    "counts": (PLANES, "sensor counts, as decoded"),
    "black_level": (("channel",), "counts at intensity 0"),
    "white_level": ((), "counts at intensity 1"),
    "intensity": (PLANES, "linear intensity: black is 0 and white is 1"),
    "noisy": (PLANES, "the noisy frame"),
    "reference": (PLANES, "mean of the references as shot: not aligned, not scaled"),
    "ground_truth": (PLANES, "noise-free intensity on the noisy frame's grid and scale"),
    "valid": (PLANES, "whether the ground truth can be trusted at this pixel"),
    "flags": (PLANES, "why a pixel is not valid; 0 where it is"),
    "alpha1": (("channel",), "gain from the reference to the noisy frame"),
    "alpha2": (("channel",), "offset from the reference to the noisy frame"),
    "shift_y": ((), "sensor pixels that move the reference down onto the noisy frame"),
    "shift_x": ((), "sensor pixels that move the reference right onto the noisy frame"),
    "truth_psnr": ((), "estimated PSNR of the ground truth on valid pixels, in dB"),
    "truth_psnr_low": ((), "lower end of the 90% interval of truth_psnr, in dB"),
    "truth_psnr_high": ((), "upper end of the 90% interval of truth_psnr, in dB"),
    "rotation": ((), "degrees that turn the reference anticlockwise onto the noisy frame"),
    "references": ((), "number of references"),
    "valid_fraction": ((), "share of the pixels that are valid"),
    "residual_correlation": ((), "absolute correlation of the residual with the truth"),
    "residual_autocorrelation": ((), "absolute correlation of neighbours in the residual"),
    "residual_variance": ((), "variance of the residual"),
    "residual_excess": ((), "variance of the residual over what the noise explains"),
    "mask": (("y", "x"), "true where the user left a period of the colour filter out"),
    "lifted": (("y", "x"), "true where the user keeps what the automatic mask took to have moved"),
    "beta1": (("channel",), "noise variance per unit of intensity"),
    "beta2": (("channel",), "noise variance at intensity 0"),
    "beta1_stderr": (("channel",), "standard error of beta1"),
    "beta2_stderr": (("channel",), "standard error of beta2"),
    "row_sigma": (("channel",), "standard deviation of an offset that a row shares; in beta2"),
    "column_sigma": (
        ("channel",),
        "standard deviation of an offset that a column shares; in beta2",
    ),
    "tail_lambda": (
        ("channel",),
        "Tukey's lambda of read noise: 0.14 is Gaussian, less is heavier",
    ),
    "quantisation_step": (("channel",), "distance between the codes in the shadows"),
    "black_offset": (("channel",), "true black level less the stated one"),
    "gain": (("channel",), "conversion gain"),
    "read_noise": (("channel",), "read noise"),
    "full_scale": (("channel",), "white level less the black level"),
    "origin": (("iso",), "how the noise at this ISO was found"),
    "dark_pattern": (PLANES, "fixed pattern of dark frames, with their own noise filtered out"),
    "dark_shading": (("channel", "block_y", "block_x"), "mean of dark frames, by blocks of pixels"),
    "dark_rows": (("channel", "y"), "offset of each row in dark frames"),
    "dark_columns": (("channel", "x"), "offset of each column in dark frames"),
    "defects": (("defect", "axis"), "sensor row and column of each defective pixel"),
    "top": (("crop",), "first sensor row of the crop"),
    "left": (("crop",), "first sensor column of the crop"),
    "height": (("crop",), "sensor rows in the crop"),
    "width": (("crop",), "sensor columns in the crop"),
    "sigma": (("crop", "channel"), "standard deviation of the noise in the crop"),
    "sigma_srgb": (("crop",), "standard deviation of the noise in the crop, in sRGB"),
    "denoiser": ((), "label of the denoiser"),
    "applied_on": ((), "space in which the denoiser got its input"),
    "evaluated_on": (("evaluated_on",), "space in which the estimate was scored"),
    "sample": (("sample_y", "sample_x", "rgb"), "picture of a part of one denoised crop"),
    "psnr": (_SCORED, "mean over the channels of the PSNR on valid pixels, in dB"),
    "ssim": (_SCORED, "mean over the channels of the SSIM on valid pixels"),
    "psnr_corrected": (_SCORED, "psnr with the truth's own error taken out, in dB"),
    "truth_limited": (_SCORED, "whether the truth's own error lowers psnr by more than about 1 dB"),
    "failed": (_SCORED, "whether the denoiser gave no usable result"),
    "correction_revision": (_SCORED, "revision of the correction in psnr_corrected"),
    "seconds": (("crop",), "wall time inside the denoiser"),
}

# An intensity is 0 at black and 1 at white.
UNITS = {
    "beta1": "intensity",
    "beta1_stderr": "intensity",
    "beta2": "intensity²",
    "beta2_stderr": "intensity²",
    "row_sigma": "intensity",
    "column_sigma": "intensity",
    "tail_lambda": "1",
    "quantisation_step": "intensity",
    "black_offset": "intensity",
    "gain": "counts/electron",
    "read_noise": "electrons",
    "full_scale": "counts",
}


def dims(name: str) -> tuple[str, ...]:
    """The dimensions of a variable within one result; none for a name that a user added."""
    dimensions, _ = VARIABLES.get(name, ((), ""))
    return dimensions


def attributes(name: str) -> dict[str, str]:
    _, meaning = VARIABLES.get(name, ((), ""))
    stated = {"long_name": meaning, "units": UNITS.get(name)}
    return {key: value for key, value in stated.items() if value}


def sensor_positions(shape: tuple[int, ...], period: tuple[int, int]) -> dict[str, Any]:
    """The coordinates `sensor_y` and `sensor_x` of planes (..., y, x).

    They are no index, so that two crops of one size combine pixel by pixel, wherever they were cut.
    """
    return {
        f"sensor_{dim}": (dim, np.arange(size) * step, attributes(f"sensor_{dim}"))
        for dim, size, step in zip("yx", shape[-2:], period, strict=True)
    }
