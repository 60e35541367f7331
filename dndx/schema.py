"""Names of everything in a store, with dimensions and meaning."""

from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

Kind = Literal[
    "captures",
    "surveys",
    "noise",
    "darks",
    "masks",
    "pairs",
    "variants",
    "crops",
    "scores",
    "exports",
]
KINDS: tuple[Kind, ...] = get_args(Kind)  # each is made from those before it

PLANES = ("channel", "y", "x")
LABELS = ("camera", "scene", "iso", "name")  # together they tell a store's frames apart
_SCORED = ("evaluated_on", "crop")

# name: (dimensions within one capture or pair, what an axis says: and what else it means)
VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "camera": ((), "camera"),
    "scene": ((), "scene"),
    "iso": ((), "ISO speed"),
    "name": ((), "name: of the frame in its scene"),
    "cfa": ((), "colour filter: one period, by rows"),
    "exposure_time": ((), "exposure time"),
    "f_number": ((), "f-number"),
    "clip_low": (("channel",), "lower clip level"),
    "clip_high": (("channel",), "upper clip level"),
    "verdict": ((), "verdict: how far the ground truth can be trusted"),
    "settings": ((), "settings: those of the method that differ from its defaults"),
    "as_shot": ((), "as shot: whether no dark pattern or black offset is taken off the frames"),
    "channel": (("channel",), "channel: a site in a period of the colour filter"),
    "sensor_y": (("y",), "sensor row: at which this period of the colour filter begins"),
    "sensor_x": (("x",), "sensor column: at which this period of the colour filter begins"),
    "counts": (PLANES, "sensor counts: as decoded"),
    "black_level": (("channel",), "black level"),
    "white_level": ((), "white level"),
    "intensity": (PLANES, "linear intensity: black is 0 and white is 1"),
    "noisy": (PLANES, "noisy frame"),
    "reference": (
        PLANES,
        "reference: the mean of the references as shot, neither aligned nor scaled",
    ),
    "ground_truth": (
        PLANES,
        "ground truth: the noise-free intensity on the noisy frame's grid and scale",
    ),
    "valid": (PLANES, "valid: whether the ground truth can be trusted at this pixel"),
    "flags": (PLANES, "flags: why a pixel is not valid, and 0 where it is"),
    "alpha1": (("channel",), "gain: from the reference to the noisy frame"),
    "alpha2": (("channel",), "offset: from the reference to the noisy frame"),
    "alpha1_stderr": (("channel",), "standard error of alpha1"),
    "alpha2_stderr": (("channel",), "standard error of alpha2"),
    "pixels": (("channel",), "pixels in the fit"),
    "shift_y": ((), "shift down: from the reference to the noisy frame"),
    "shift_x": ((), "shift right: from the reference to the noisy frame"),
    "truth_psnr": ((), "PSNR of the truth: estimated, on valid pixels"),
    "truth_psnr_low": ((), "lower end of truth_psnr: at 90%"),
    "truth_psnr_high": ((), "upper end of truth_psnr: at 90%"),
    "rotation": ((), "rotation: anticlockwise, from the reference to the noisy frame"),
    "references": ((), "number of references"),
    "valid_fraction": ((), "share of the pixels that are valid"),
    "residual_correlation": ((), "absolute correlation of the residual with the truth"),
    "residual_autocorrelation": ((), "absolute correlation of neighbours in the residual"),
    "residual_variance": ((), "variance of the residual"),
    "residual_excess": ((), "variance of the residual over what the noise explains"),
    "mask": (("y", "x"), "true where the user left a period of the colour filter out"),
    "resampled": (PLANES, "resampled reference: on the noisy frame's grid and scale"),
    "moved": (("y", "x"), "true where the scene changed between the frames"),
    "light_gain": (PLANES, "gain of the light: of the noisy frame over the scaled reference"),
    "light_offset": (PLANES, "offset of the light: what the noisy frame has besides"),
    "left_out": (PLANES, "1 where a saved truth was given as not valid"),
    "lifted": (("y", "x"), "true where the user keeps what the automatic mask took to have moved"),
    "beta1": (("channel",), "β1: noise variance per unit of intensity"),
    "beta2": (("channel",), "β2: noise variance at intensity 0"),
    "beta1_stderr": (("channel",), "standard error of beta1"),
    "beta2_stderr": (("channel",), "standard error of beta2"),
    "row_sigma": (("channel",), "row noise: σ of an offset that a row shares, which is in beta2"),
    "column_sigma": (("channel",), "column noise: the same of a column"),
    "tail_lambda": (
        ("channel",),
        "Tukey's lambda of read noise: 0.14 is Gaussian, less is heavier",
    ),
    "quantisation_step": (("channel",), "distance between the codes in the shadows"),
    "black_offset": (("channel",), "black offset: the true black level less the stated one"),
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
    "sigma": (("crop", "channel"), "noise σ: in the crop"),
    "sigma_srgb": (("crop",), "noise σ in sRGB: in the crop"),
    "denoiser": ((), "label of the denoiser"),
    "applied_on": ((), "space in which the denoiser got its input"),
    "evaluated_on": (("evaluated_on",), "space in which the estimate was scored"),
    "sample": (("sample_y", "sample_x", "rgb"), "picture of a part of one denoised crop"),
    "psnr": (_SCORED, "PSNR: the mean over the channels, on valid pixels"),
    "ssim": (_SCORED, "SSIM: the mean over the channels, on valid pixels"),
    "psnr_corrected": (_SCORED, "corrected PSNR: with the truth's own error taken out"),
    "truth_limited": (_SCORED, "whether the truth's own error lowers psnr by more than about 1 dB"),
    "failed": (_SCORED, "whether the denoiser gave no usable result"),
    "correction_revision": (_SCORED, "revision of the correction in psnr_corrected"),
    "seconds": (("crop",), "time: inside the denoiser, by the clock"),
}

# An intensity is 0 at black and 1 at white. All other quantities have the unit 1.
_UNITS = {
    "intensity": (
        *("intensity", "noisy", "reference", "ground_truth", "clip_low", "clip_high", "alpha2"),
        *("resampled", "light_offset"),
        *("beta1", "beta1_stderr", "row_sigma", "column_sigma", "quantisation_step", "sigma"),
        *(
            "alpha2_stderr",
            "black_offset",
            "dark_pattern",
            "dark_shading",
            "dark_rows",
            "dark_columns",
        ),
    ),
    "intensity²": ("beta2", "beta2_stderr", "residual_variance"),
    "counts": ("counts", "black_level", "white_level", "full_scale"),
    "counts/electron": ("gain",),
    "electrons": ("read_noise",),
    "dB": ("psnr", "psnr_corrected", "truth_psnr", "truth_psnr_low", "truth_psnr_high"),
    "sensor pixels": (
        "shift_y",
        "shift_x",
        "sensor_y",
        "sensor_x",
        "top",
        "left",
        "height",
        "width",
    ),
    "degrees": ("rotation",),
    "s": ("seconds", "exposure_time"),
    "": (*LABELS, "cfa", "channel", "origin", "denoiser", "applied_on", "evaluated_on"),  # labels
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names}


def dims(name: str) -> tuple[str, ...]:
    """The dimensions of a variable within one result; none for a name that a user added."""
    dimensions, _ = VARIABLES.get(name, ((), ""))
    return dimensions


def attributes(name: str) -> dict[str, str]:
    if name not in VARIABLES:
        return {}
    short, _, rest = VARIABLES[name][1].partition(": ")
    stated = {"long_name": short, "comment": rest, "units": _UNIT_OF.get(name, "1")}
    return {key: value for key, value in stated.items() if value}


def described(dataset: "xr.Dataset") -> "xr.Dataset":
    """Give the variables of an xarray dataset their `attributes`, in place."""
    for name, variable in dataset.variables.items():
        variable.attrs = attributes(str(name)) | variable.attrs
    return dataset


def sensor_positions(shape: tuple[int, ...], period: tuple[int, int]) -> dict[str, Any]:
    """The coordinates `sensor_y` and `sensor_x` of planes (..., y, x).

    They are no index, so that two crops of one size combine pixel by pixel, wherever they were cut.
    """
    return {
        f"sensor_{dim}": (dim, np.arange(size) * step, attributes(f"sensor_{dim}"))
        for dim, size, step in zip("yx", shape[-2:], period, strict=True)
    }
