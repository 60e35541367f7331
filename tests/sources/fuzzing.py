"""Damage small sound files at random. Each must be read, or refused in words that name it.

For a longer run than the tests': python -m tests.sources.fuzzing 2000
"""

import faulthandler
import io
import json
import logging
import resource
import signal
import struct
import sys
import tempfile
import time
import warnings
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image

from dndx.errors import DndxError
from dndx.formats.mat import new_mat, read_mat
from dndx.sources.decoders.exif import read_exif
from dndx.sources.listing import list_source
from dndx.sources.read import read_capture
from tests.sources.frames import counts_of, dng, opcode_list, picture, tiff_dng

COUNTS = counts_of(picture(shape=(24, 32)))
EXTREMES = [0, 1, 2, 3, 8, 14, 255, 256, 50_000, 65535, 2**31 - 1, 2**32 - 1]
WORDS = [*",;\t\n\"'[]{}:&*-#|/\\\0é", "1e999", "nan", "9" * 30, "1/0", "<<: *a", "!!", "- ", "\r"]
CSV = """path,scene,iso,exposure_time,black_level,cfa,stack_index,dtype
a.dng,desk,100,1/4,"512, 512, 510, 512",RGGB,0,raw10
a.dng,door,ISO 800,4 ms,512,GM/CY,,uint16be
"""
YAML = """defaults: &a {iso: 100, white_balance: [2, 1, 1.5]}
scenes:
  desk: [a.dng]
  door: {<<: *a, f_number: f/5.6, frames: [{path: a.dng, exposure_time: 1/250}]}
"""


def read_frame(path):
    index = int(path.name.endswith(("b.dng", "tif", "npy")))  # these are stacks
    read_capture(list_source(path, iso=100, cfa="RGGB", stack_index=index).entries[0])


def write_samples(folder):
    """Returns, by file name, the function that reads it."""
    bad_pixels = (5, 1, struct.pack(">9I", 0, 1, 1, 3, 3, 4, 4, 6, 6))
    extra = {
        50716: ("srational", np.arange(22)),
        50830: ("long", (0, 0, 24, 4)),
        51008: opcode_list((4, 0, bytes(8)), bad_pixels, (9, 1, bytes(8))),
    }
    black = [[510, 511], [512, 513]]
    dng(folder / "a.dng", COUNTS, active_area=(2, 4, 24, 32), black=black, extra=extra)
    floats = COUNTS.astype("f4") / 16383
    tiff_dng(folder / "b.dng", floats, floats, compression="zlib", tile=(16, 16), predictor=3)
    tifffile.imwrite(folder / "a.tif", np.stack([COUNTS] * 2), imagej=True)
    np.save(folder / "a.npy", np.stack([COUNTS] * 2))
    Image.fromarray(COUNTS).save(folder / "a.png")
    fits.writeto(folder / "a.fits", COUNTS, fits.Header([("GAIN", 1.5), ("EXPTIME", 2)]))
    variables = {"s": {"text": "größe", "flag": True}, "x": COUNTS[:6, :6] + 1j}
    scipy.io.savemat(folder / "5.mat", variables | {"c": np.array(["a", np.eye(2)], object)})
    with new_mat(folder / "7.mat") as mat:
        mat.put("s", [{"text": "größe", "cell": (np.eye(2), "a")}] * 2)
    exif, preview = Image.Exif(), io.BytesIO()
    exif.update({271: "FUJIFILM", 272: "X-T2"})
    notes = b"FUJIFILM" + struct.pack("<IHHHIII", 12, 1, 0x1050, 3, 1, 1, 0)
    exif.get_ifd(34665).update(
        {34855: 1600, 33434: 0.01, 36867: "2024:01:02 03:04:05", 37500: notes}
    )
    Image.new("L", (8, 8)).save(preview, "JPEG", exif=exif)
    head = b"FUJIFILMCCD-RAW".ljust(84) + struct.pack(">II", 92, preview.tell())
    (folder / "a.raf").write_bytes(head + preview.getvalue()[:300])
    (folder / "a.csv").write_text(CSV)
    (folder / "a.yaml").write_text(YAML)
    return {
        **dict.fromkeys(("a.dng", "b.dng", "a.tif", "a.npy", "a.png", "a.fits"), read_frame),
        **dict.fromkeys(("5.mat", "7.mat"), read_mat),
        **dict.fromkeys(("a.csv", "a.yaml"), list_source),
        "a.raf": lambda path: read_exif(io.BytesIO(path.read_bytes())),
    }


def damaged(content, name, rng):
    content = bytearray(content)
    # The headers: they stand first, and pixels may be anything.
    end = len(content) if name.endswith("mat") else min(len(content), 1000)
    for place in rng.integers(0, end, rng.integers(1, 4)):
        if name.endswith(("csv", "yaml")):
            content[place : place + rng.integers(3)] = WORDS[rng.integers(len(WORDS))].encode()
        elif rng.random() < 0.5:
            content[place] = rng.integers(256)
        else:
            start, size = place // 2 * 2, rng.choice([2, 4])
            content[start : start + size] = struct.pack("<I", rng.choice(EXTREMES))[:size]
    if name == "5.mat" and rng.random() < 0.3:  # its first variable as MATLAB compresses it
        packed = zlib.compress(content[128:])
        content[128:] = struct.pack("<II", 15, len(packed)) + packed
    return content[: rng.integers(len(content))] if rng.random() < 0.05 else content


def fuzz(rounds):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for name, read in write_samples(Path(scratch)).items():
            sound, path = Path(scratch, name), Path(scratch, f"damaged-{name}")
            read(sound)
            for seed in range(rounds):
                path.write_bytes(damaged(sound.read_bytes(), name, np.random.default_rng(seed)))
                # Each file may take 20 CPU seconds.
                seconds = int(time.process_time()) + 20
                resource.setrlimit(resource.RLIMIT_CPU, (seconds, resource.RLIM_INFINITY))
                try:
                    read(path)
                    outcomes["read"] += 1
                except Exception as error:
                    is_worded = isinstance(error, DndxError) and path.name in str(error)
                    outcomes["refused" if is_worded else "escaped"] += 1
                    if not is_worded:
                        print(f"{name}, seed {seed}: {error!r:.200}", flush=True)
    return outcomes


if __name__ == "__main__":
    logging.disable()
    faulthandler.enable()
    faulthandler.register(signal.SIGXCPU, chain=True)
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2)
    print(json.dumps(fuzz(int(sys.argv[1]))))
