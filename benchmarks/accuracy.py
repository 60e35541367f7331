"""How close the ground truth comes to the latent image, beside the plain script's.

Simulated DNG files go through `dndx.run`, so noise and motion are measured and not given.
Usage: accuracy.py [--shape 768x1024] [--lenses]
"""

import argparse
import logging
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import plain
import skimage.data
from PIL import Image

import dndx
from dndx.simulation.pair import latent_psnr

PICTURES = ("astronaut", "coffee", "chelsea", "rocket")
ISOS = (800, 3200, 12800, 25600)
SHOOTS = {
    "still": {},
    "turned, with a moved object and hot pixels": {
        "rotation": 0.1,
        "moved_object": True,
        "hot_pixels": 0.0005,
    },
}


def _answer(shoot, frame):
    return dict(np.load(shoot / frame["scene"] / f"{frame['name']}.answer.npz"))


def saved_pictures(folder):
    paths = [Path(folder, f"{name}.png") for name in PICTURES]
    for path in paths:
        Image.fromarray(getattr(skimage.data, path.stem)()).save(path)
    return paths


def plain_truth(folder, frame):
    scene = folder / frame["scene"]
    files = scene / f"{frame['scene']}-reference.dng", scene / f"{frame['name']}.dng"
    return plain.ground_truth(*map(plain.read, files))[0]


def figures(folder, store, frame, peer):
    pair = dndx.open_pairs(store, name=frame["name"]).isel(pair=0).compute()
    answer = _answer(folder, frame)
    latent, truth, valid = answer["latent"], pair.ground_truth.values, pair.valid.values
    moved = np.broadcast_to(answer.get("moved", False), valid.shape)
    psnr = latent_psnr(truth, latent, valid)
    errors = (truth - latent)[valid], (pair.noisy.values - latent)[valid]
    return {
        "PSNR on valid pixels, dB": psnr,
        "lead over the plain script, dB": psnr - latent_psnr(peer, latent, valid),
        "the same on all pixels, dB": latent_psnr(truth, latent) - latent_psnr(peer, latent),
        "error of truth_psnr, dB": abs(float(pair.truth_psnr) - psnr),
        "error of the shift, pixels": max(
            abs(float(pair[name]) - frame[name]) for name in ("shift_y", "shift_x")
        ),
        "correlation of error and noise": np.corrcoef(*errors)[0, 1],
        "still pixels kept": valid[~moved].mean(),
        **({"moved pixels masked": 1 - valid[moved].mean()} if moved.any() else {}),
    }


def report(title, rows):
    print(f"\n{title}: {len(rows)} pairs")
    print(f"{'':32}" + "".join(f"{name:>9}" for name in ("mean", "median", "least", "most")))
    for name in rows[0]:
        values = [row[name] for row in rows]
        summary = (f(values) for f in (np.mean, np.median, min, max))
        print(f"{name:32}" + "".join(f"{value:9.3f}" for value in summary))


def compare_lenses(scratch, pictures, shape):
    """Soft and sharp lenses with 1, 2 and 4 references."""
    print("Blur | References | Method | PSNR | Worst | Error of truth_psnr | Worst | In interval")
    for (blur, binning), references in product(((0.9, 2), (0.55, 4)), (1, 2, 4)):
        folder = Path(scratch, f"{blur}-{references}")
        options = {"blur": blur, "binning": binning, "references": references}
        shoot = dndx.simulate(folder / "shoot", pictures, isos=ISOS[1:3], shape=shape, **options)
        frames = [frame for frame in shoot.frames if frame["role"] == "noisy"]
        for method in ("paper", "matched"):
            assert not dndx.run(folder / "shoot", folder / "store", method=method).failures
            rows = []
            for frame in frames:
                pair = dndx.open_pairs(folder / "store", name=frame["name"]).isel(pair=0)
                latent = _answer(folder / "shoot", frame)["latent"]
                psnr = latent_psnr(pair.ground_truth.values, latent, pair.valid.values)
                is_inside = pair.truth_psnr_low <= psnr <= pair.truth_psnr_high
                rows.append((psnr, abs(float(pair.truth_psnr) - psnr), bool(is_inside)))
            psnr, error, inside = np.transpose(rows)
            cells = (f"{v:.1f}" for v in (psnr.mean(), psnr.min(), error.mean(), error.max()))
            inside = f"{inside.sum():.0f} of {len(rows)}"
            print(blur, references, method, *cells, inside, sep=" | ", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", default="768x1024")
    parser.add_argument("--lenses", action="store_true", help=compare_lenses.__doc__)
    arguments = parser.parse_args()
    shape = tuple(map(int, arguments.shape.split("x")))
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        pictures = saved_pictures(scratch)
        if arguments.lenses:
            compare_lenses(scratch, pictures, shape)
            return
        scenes = ["photograph", "photograph", *pictures]
        for number, (title, flaws) in enumerate(SHOOTS.items()):
            folder, store = Path(scratch, f"shoot{number}"), Path(scratch, f"{number}.zarr")
            shoot = dndx.simulate(folder, scenes, isos=ISOS, shape=shape, **flaws)
            frames = [frame for frame in shoot.frames if frame["role"] == "noisy"]
            peers = [plain_truth(folder, frame) for frame in frames]
            for method in ("matched",) if flaws else ("paper", "matched"):
                assert not dndx.run(folder, store, method=method).failures
                rows = [figures(folder, store, *both) for both in zip(frames, peers, strict=True)]
                report(f"{method}, {title}", rows)


if __name__ == "__main__":
    main()
