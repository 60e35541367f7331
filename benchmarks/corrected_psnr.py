"""How far `psnr` and `psnr_corrected` lie from the score against the latent image.

    python benchmarks/corrected_psnr.py

Each simulated pair is written as DNG files and goes through `dndx run`. The first table is for BM3D
under various noises and lenses. The second is for several denoisers behind a sharp lens, and gives
the largest error of a gap between two of them.
"""

import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import xarray as xr
from scipy.ndimage import gaussian_filter

import dndx
from dndx.evaluation.scoring import CropPixels
from dndx.formats.dng import DngTags, write_dng
from dndx.kernels.geometry import Box
from dndx.pipeline.scoring.crops import PairReader
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair
from dndx.store.store import Store


class Case(NamedTuple):
    noise: tuple[float, float]
    reference_noise: tuple[float, float] = (2e-5, 1e-8)
    blur: float = 0.9
    method: str = "matched"
    references: int = 1
    scene: str = "photograph"
    seed: int = 1


CASES = [
    Case((1.9e-4, 1e-7)),
    Case((3.5e-4, 3e-7), blur=1.3),
    Case((1.3e-3, 1e-5)),
    Case((1.3e-3, 1e-5), blur=0.5),
    Case((1.3e-3, 1e-5), (2e-4, 1e-7)),
    Case((1.1e-2, 1e-3), (6e-4, 6e-6)),
    Case((1.3e-3, 1e-5), method="paper"),
]
SMALL_LEAD = Case((8e-5, 4e-8), blur=1.3)  # ISO 400 behind a soft lens
PICTURES = ("astronaut", "coffee", "chelsea", "rocket")
# Each is a denoiser, and the multiple of the right σ that it is told; or "blur" and its σ.
RIVALS = [("bm3d", 0.7), ("bm3d", 1), ("bm3d", 1.5), ("bm3d", 2), ("tnrd", 1), ("mlp", 1)]


def biases(case: Case, folder: Path, shape: tuple[int, int], rivals=(("bm3d", 1),)) -> xr.Dataset:
    """Both scores minus the true PSNR, over (rival, evaluated_on)."""
    sensor, store = Sensor(blur=case.blur, binning=4 if case.blur < 0.7 else 2), folder / "store"
    pair = simulate_pair(
        getattr(skimage.data, case.scene)() if case.scene in PICTURES else case.scene,
        shape=shape,
        sensor=sensor,
        changes=Changes.random(case.seed),
        noise=case.noise,
        reference_noise=case.reference_noise,
        references=case.references,
        seed=case.seed,
    )
    (folder / "shoot" / "scene").mkdir(parents=True)
    iso = round(100 * case.noise[0] / case.reference_noise[0])
    for n, (frame, setting) in enumerate([(pair.noisy, iso), *((r, 100) for r in pair.references)]):
        tags = DngTags(iso=setting, exposure_time=1 / setting)
        write_dng(folder / "shoot" / "scene" / f"{n}.dng", sensor.counts(frame), tags)
    (stored,) = dndx.run(folder / "shoot", store, method=case.method).made
    reader = PairReader(Store.open(store), stored)
    measured = reader.pixels(Box.whole(shape))
    noises = reader.noise, reader.noise_error
    true = CropPixels(measured.noisy, pair.latent, measured.valid, reader.colour, None, noises)
    rows = []
    for name, factor in rivals:
        channels = zip(measured.noisy, factor * measured.sigma("raw"), strict=True)
        if name == "blur":
            result = gaussian_filter(measured.noisy, factor, axes=(1, 2))
        else:
            result = np.stack([dndx.denoisers.get(name)(p, {"sigma": s}) for p, s in channels])
        scores = zip(measured.score("raw", result), true.score("raw", result), strict=True)
        rows.append([(s.psnr - t.psnr, s.psnr_corrected - t.psnr) for s, t in scores])
    coordinates = {"evaluated_on": ["raw", "srgb"], "metric": ["psnr", "psnr_corrected"]}
    return xr.DataArray(rows, coordinates, ("rival", *coordinates)).to_dataset("metric")


def in_scratch(case: Case, *arguments) -> xr.DataArray:
    with tempfile.TemporaryDirectory() as folder:
        found = biases(case, Path(folder), *arguments)
    return found.to_dataarray("metric").transpose("rival", "evaluated_on", "metric")


def print_row(*cells) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    logging.disable(logging.WARNING)
    print_row("β1", "Reference's β1", "Blur", "Method", "Raw", "Corrected", "sRGB", "Corrected")
    for case in CASES:
        settings = f"{case.noise[0]:.1e}", f"{case.reference_noise[0]:.0e}", case.blur, case.method
        print_row(*settings, *(f"{m:+.2f}" for m in in_scratch(case, (512, 768)).values.flat))
    blurred = in_scratch(SMALL_LEAD, (512, 768), [("blur", 0.4)])
    print_row(
        "8.0e-05", "2e-05", 1.3, "matched, a blur", *(f"{m:+.2f}" for m in blurred.values.flat)
    )
    print_row("References", "Largest error of", "Raw", "Corrected", "sRGB", "Corrected")
    for references in (1, 4):
        sharp = Case((6.4e-4, 2e-6), blur=0.55, references=references)
        cases = [sharp._replace(scene=scene, seed=n) for n, scene in enumerate(PICTURES)]
        means = np.mean([in_scratch(case, (384, 512), RIVALS) for case in cases], axis=0)
        for name, errors in (("a score", np.abs(means).max(0)), ("a gap", np.ptp(means, axis=0))):
            print_row(references, name, *(f"{error:.2f}" for error in errors.flat))


if __name__ == "__main__":
    main()
