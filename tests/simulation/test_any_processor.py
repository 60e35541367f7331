"""The same seed gives the same files, whatever instructions the processor has."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dndx
from dndx.shipped import CATALOGS
from dndx.simulation.pair import Changes, Sensor, simulate_pair

PINNED = {
    "demo": "6e5efd1fc346e81d",
    "flaws": "c6506dc97fcd9979",
    "picture": "431f8c673b939c2d",
    "sharp": "14099f5dc9eecb79",
    "gaussian": "cd98f8cc6524bb8b",
    "calibrated": "7356b9b6eb3f2526",
}
FLAWS = {"gain_spread": 0.01, "row_noise": 0.5, "dead_pixels": 0.01, "saturation": 0.8}
DISTURBANCES = {"cloud": 0.3, "shake": 1, "flicker": 0.1, "vignetting": 0.2, "bend": 0.1}


def digest(contents):
    return hashlib.blake2s(b"".join(contents), digest_size=8).hexdigest()


def of_files(folder):
    """The frames and their answers. An answer.json also repeats the recipe, which may grow."""
    answers = [json.loads(path.read_bytes()) for path in sorted(folder.rglob("answer.json"))]
    frames = json.dumps([answer["frames"] for answer in answers]).encode()
    files = sorted([*folder.rglob("*.dng"), *folder.rglob("*.npz")])
    return digest([frames, *(path.read_bytes() for path in files)])


def of_pair(scene, **options):
    pair = simulate_pair(scene, shape=(96, 144), **options)
    return digest(array.tobytes() for array in (pair.noisy, pair.latent, *pair.references))


def digests(folder):
    dndx.simulate(folder / "demo", recipe=CATALOGS / "demo.yaml")
    scenes = ["grass", "tiles", "chart", "flat", "dark"]
    dndx.simulate(folder / "flaws", scenes, isos=[1000], shape=(96, 144), **FLAWS, **DISTURBANCES)
    found = {name: of_files(folder / name) for name in ("demo", "flaws")}

    picture = np.random.default_rng(0).integers(256, size=(200, 300, 3), dtype=np.uint8)
    picture[:, :150] = 0
    found["picture"] = of_pair(picture, sensor=Sensor(cfa="xtrans", gamma=2.2), references=2)
    sharp = Sensor(blur=0.5, binning=4)
    found["sharp"] = of_pair("photograph", sensor=sharp, changes=Changes(rotation=1), burst=True)

    clean = np.random.default_rng(1).random((4, 128, 128), np.float32)
    entry = {"beta1": 1e-3, "beta2": 1e-5, "row_sigma": 1e-3, "tail_lambda": -0.1}
    (folder / "owl.yaml").write_text(json.dumps({"name": "Owl", "noise": {800: entry}}))
    for kind in ("gaussian", "calibrated"):
        noisy = dndx.add_noise(
            clean * clean, folder / "owl.yaml", iso=1000, read_noise=kind, seed=0
        )
        found[kind] = digest([noisy.tobytes()])
    return found


def test_with_all_that_this_processor_has(tmp_path):
    assert digests(tmp_path) == PINNED, "If the simulator was meant to change, pin the new digests."


def test_with_the_oldest_code_of_numpy_blas_numba_and_libm():
    extensions = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    switches = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(extensions),
        "OPENBLAS_CORETYPE": "Nehalem",
        "NUMBA_CPU_NAME": "generic",
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX512F,-AVX2,-FMA,-FMA4,-AVX",
    }
    command = [sys.executable, __file__]
    done = subprocess.run(command, env=os.environ | switches, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == PINNED


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(digests(Path(scratch))))
