"""Take the manual's picture of the dashboard: python docs/images/dashboard.py SHOOT

SHOOT is the folder of eight full-size pairs that benchmarks/speed.py makes. It needs the `test`
extra and Chromium.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright


def photograph(shoot, store, out):
    command = [sys.executable, "-m", "dndx", "run", shoot, store]
    with (
        sync_playwright() as driver,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run,
    ):
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1300, "height": 760})
        page.goto(re.search(r"http\S+", next(s for s in run.stderr if "Dashboard" in s))[0])
        while len(list(store.glob("pairs/*/zarr.json"))) < 5 and run.poll() is None:
            time.sleep(0.1)
        page.wait_for_timeout(400)
        page.screenshot(path=out)
        browser.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        photograph(sys.argv[1], Path(scratch, "shoot.zarr"), Path(__file__).with_suffix(".png"))
