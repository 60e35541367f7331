"""The bias of `psnr` and `psnr_corrected` against the latent image, for BM3D in simulation.

    python benchmarks/corrected_psnr.py

Each pair is written as DNG files and goes through `dndx run` and `dndx benchmark`.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import dndx
from dndx.formats.dng import DngTags, write_dng
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair


class Case(NamedTuple):
    noise: tuple[float, float]
    reference_noise: tuple[float, float] = (2e-5, 1e-8)
    blur: float = 0.9
    method: str = "matched"


CASES = [
    Case((1.9e-4, 1e-7)),
    Case((3.5e-4, 3e-7), blur=1.3),
    Case((1.3e-3, 1e-5)),
    Case((1.3e-3, 1e-5), blur=0.5),
    Case((1.3e-3, 1e-5), (2e-4, 1e-7)),
    Case((1.1e-2, 1e-3), (6e-4, 6e-6)),
    Case((1.3e-3, 1e-5), method="paper"),
]


def biases(
    case: Case, folder: Path, *, shape: tuple[int, int], crops: int, crop_size: int
) -> xr.Dataset:
    """Both scores minus the true PSNR, over (evaluated_on, crop)."""
    sensor, store = Sensor(blur=case.blur), folder / "store"
    noises = {"noise": case.noise, "reference_noise": case.reference_noise}
    pair = simulate_pair(shape=shape, sensor=sensor, changes=Changes.random(1), **noises)
    (folder / "shoot" / "scene").mkdir(parents=True)
    iso = round(100 * case.noise[0] / case.reference_noise[0])
    for name, frame, setting in (("reference", pair.reference, 100), ("noisy", pair.noisy, iso)):
        tags = DngTags(iso=setting, exposure_time=1 / setting)
        write_dng(folder / "shoot" / "scene" / f"{name}.dng", sensor.counts(frame), tags)
    dndx.run(folder / "shoot", store, method=case.method)
    scores = dndx.benchmark(store, "bm3d", spaces="raw", crops=crops, crop_size=crop_size).scores
    scores = scores.sel(denoiser="bm3d", applied_on="raw")
    stored = dndx.open_pairs(store).isel(pair=0).compute()
    stored["latent"] = stored["noisy"].copy(data=pair.latent)
    true = [_true_psnr(stored, scores.isel(crop=index)) for index in range(scores.sizes["crop"])]
    return scores[["psnr", "psnr_corrected"]] - xr.DataArray(true, dims=("crop", "evaluated_on"))


def _true_psnr(stored: xr.Dataset, crop: xr.Dataset) -> tuple[float, float]:
    top, left, side = (int(crop[name]) // 2 for name in ("top", "left", "height"))
    part = stored.isel(y=slice(top, top + side), x=slice(left, left + side))
    noisy, bm3d = part["noisy"].clip(0, 1), dndx.denoisers.get("bm3d")
    sigmas = (noisy - part["ground_truth"].clip(0, 1)).where(part["valid"]).std(("y", "x"))
    planes = [bm3d(p, {"sigma": s}) for p, s in zip(noisy.values, sigmas.values, strict=True)]
    denoised = noisy.copy(data=np.clip(planes, 0, 1))
    raw = dndx.psnr(denoised, part["latent"], valid=part["valid"])
    valid = part["valid"].all("channel").values.repeat(2, 0).repeat(2, 1)
    pictures = dndx.to_srgb(denoised), dndx.to_srgb(part["latent"])
    return float(raw), float(dndx.psnr(*pictures, valid=xr.DataArray(valid, dims=("y", "x"))))


def main() -> None:
    print("| β1 | Reference's β1 | Blur | Method | Raw | Corrected | sRGB | Corrected |")
    print("|---" * 8 + "|")
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            found = biases(case, Path(folder), shape=(512, 768), crops=4, crop_size=192)
        means = found.mean("crop", skipna=False).to_dataarray().transpose("evaluated_on", ...)
        cells = [f"{case.noise[0]:.1e}", f"{case.reference_noise[0]:.0e}", case.blur, case.method]
        print("|", " | ".join(map(str, cells + [f"{m:+.2f}" for m in means.values.flat])), "|")


if __name__ == "__main__":
    main()
