"""What the report and the mask editor cost on a store's pairs.

    python benchmarks/views.py STORE [--copies N]

With --copies, the report is of N hard-linked copies of each scene, so one pair can stand for many.
"""

import argparse
import json
import os
import resource
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

import dndx
from dndx.pipeline.truth.masks import open_editor

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"


@contextmanager
def timed(what):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{what}: {wall:.1f} s, {cpu:.1f} CPU s in Python, peak so far {peak:.0f} MB")


def multiplied(store, out, copies):
    shutil.copytree(store, out, copy_function=os.link)
    for group in [*out.glob("captures/*/"), *out.glob("pairs/*/")]:
        for mark in (f"copy{number}_" for number in range(1, copies)):
            copy = shutil.copytree(group, group.with_name(mark + group.name), copy_function=os.link)
            text = (group / "zarr.json").read_text().replace('"captures/', f'"captures/{mark}')
            document = json.loads(text)
            document["attributes"]["dndx"]["slot"] += mark
            if "scene" in (record := document["attributes"]["record"]):
                record["scene"] = mark + record["scene"]
            (copy / "zarr.json").unlink()  # or writing would change the original
            (copy / "zarr.json").write_text(json.dumps(document))
    return out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("--copies", type=int, default=1)
    options = parser.parse_args()
    with sync_playwright() as driver, tempfile.TemporaryDirectory(dir=options.store.parent) as temp:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET.split()
        )
        page = browser.new_page(viewport={"width": 1600, "height": 900})
        page.set_default_timeout(120_000)
        with open_editor(options.store) as editor, timed("Editor opened"):
            page.goto(editor.address)
            page.get_by_text("Your mask covers").wait_for()
        store = multiplied(options.store, Path(temp, "store").absolute(), options.copies)
        with timed(f"Report of {len(dndx.info(store)['pairs'])} pairs written"):
            path = dndx.report(store, store.with_suffix(".html")).path
        with timed(f"Its {path.stat().st_size / 1e6:.1f} MB loaded"):
            page.goto(path.as_uri())


if __name__ == "__main__":
    main()
