"""Small shoots with a known answer, made without dndx's own simulator."""

import hashlib

import numpy as np
import xarray as xr
from scipy import ndimage

import dndx
from dndx.capture import Capture
from dndx.kernels.cfa import ColourFilter
from dndx.records.captures import Details
from dndx.store.captures import write_capture
from dndx.store.store import Store

BAYER = ColourFilter.parse("RGGB")
MONO = ColourFilter.parse("mono")
TINT = {"R": 0.6, "G": 1.0, "B": 0.75, "Y": 1.0}
BLACK, SPAN = 512, 15871


def noise_at(iso):
    beta1 = 2e-7 * iso
    return np.array([beta1, (2.5 * beta1) ** 2 + 1e-8])


def sigma_error(found, true, levels=None):
    """The relative error of σ, as a root mean square over the levels and the channels."""
    y = np.linspace(0.0005, 0.9995, 1000) if levels is None else np.asarray(levels)
    beta = np.column_stack([found.beta1, found.beta2]) if hasattr(found, "beta1") else found
    ratio = np.sqrt((beta[:, :1] * y + beta[:, 1:]) / (true[0] * y + true[1]))
    return np.sqrt(np.mean((ratio - 1) ** 2))


def chart(size=512, darkest=0.002):
    patches = np.random.default_rng(1).permutation(np.geomspace(darkest, 1.1, 24)).reshape(4, 6)
    return patches[np.arange(size) * 4 // size][:, np.arange(size) * 6 // size]


def photograph(name="camera"):
    import skimage.data

    picture = getattr(skimage.data, name)() / 255
    return (picture.mean(axis=2) if picture.ndim == 3 else picture) ** 2.2


def through_lens(scene, shift=(0, 0), blur=0.9, cfa=BAYER):
    spectrum = ndimage.fourier_shift(ndimage.fourier_gaussian(np.fft.fft2(scene), blur), shift)
    planes = cfa.split(np.maximum(np.fft.ifft2(spectrum).real, 0))
    return planes * np.array([TINT[colour] for colour in cfa.colours])[:, None, None]


def shoot(latent, beta, rng, low=-np.inf):
    shot = beta[0] * rng.poisson(np.maximum(latent, 0) / beta[0])
    return np.clip(shot + rng.normal(0, beta[1] ** 0.5, shot.shape), low, 1).astype("f4")


def labelled(planes):
    return xr.DataArray(planes, dims=("channel", "y", "x"))


def unevenly(array, rng):
    """The array in chunks of random sizes."""
    cuts = {
        d: np.sort(rng.choice(np.arange(1, n), 2, replace=False)) for d, n in array.sizes.items()
    }
    sizes = {d: np.diff([0, *cuts[d], n]).tolist() for d, n in array.sizes.items()}
    return array.chunk({dim: tuple(chunks) for dim, chunks in sizes.items()})


def stripes(rng, shape, rows=0.0, columns=0.0):
    """Offsets of the sensor's rows and columns, as Bayer planes. The deviations are counts."""
    height, width = 2 * shape[1], 2 * shape[2]
    return BAYER.split(rng.normal(0, rows, (height, 1)) + rng.normal(0, columns, width)) / SPAN


def put(path, name, planes, *, iso=100, cfa=BAYER, lowest=0, **labels):
    """Round intensities to counts and store them, at 100 / ISO seconds unless stated."""
    counts = np.clip(np.rint(planes * SPAN + BLACK), lowest, BLACK + SPAN).astype("u2")
    stated = {"scene": "scene", "camera": "Camera", "exposure_time": 100 / iso} | labels
    stated["details"] = Details(**stated.get("details", {}))
    capture = Capture(
        name=name,
        iso=iso,
        cfa=str(cfa),
        shape=counts.shape,
        black_level=(BLACK,) * len(counts),
        white_level=BLACK + SPAN,
        clip_low=(lowest,) * len(counts),
        clip_high=(BLACK + SPAN,) * len(counts),
        digest=hashlib.sha256(counts.tobytes()).hexdigest(),
        **stated,
    )
    return write_capture(Store.open(path, create=True), capture, counts)


def put_series(path, latent, isos, rng, **labels):
    for i, iso in enumerate(isos):
        put(path, f"iso{iso}-{i}", shoot(latent, noise_at(iso), rng), iso=iso, **labels)


def calibrated(store):
    (noise,) = dndx.calibrate(store).cameras
    return noise


def in_counts(noise, name, iso):
    """A variable of the calibration, as a mean over the channels."""
    power = 2 if name.startswith("beta2") else 1
    return noise.variables()[name][list(noise.isos).index(iso)].mean() * SPAN**power


def said(noise, iso):
    return " ".join(noise.findings_at(iso).remarks)
