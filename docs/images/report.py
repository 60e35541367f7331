"""Take the README's picture of a report: python docs/images/report.py

It needs the `test` extra and Chromium. The scenes are scikit-image's photographs of a cup (Rachel
Michetti, CC0), a cat (Stéfan van der Walt, CC0) and a rocket (SpaceX, public domain).
"""

import shutil
import tempfile
from pathlib import Path

import skimage.data
from PIL import Image
from playwright.sync_api import sync_playwright

import dndx

SCENES = {"cup": ("coffee", 25600), "cat": ("chelsea", 3200), "rocket": ("rocket", 12800)}
# All but the table of verdicts and the cup's pair, or the picture would be too tall.
HIDDEN = "#verdicts > :not(h1, .scroll), #noise, #scores, #pairs > :not(#pair-2), footer"


def write_report(folder):
    shoot, store = folder / "shoot", folder / "shoot.zarr"
    for scene, (source, iso) in SCENES.items():
        picture = folder / f"{scene}.png"
        Image.fromarray(getattr(skimage.data, source)()).save(picture)
        options = {"isos": [iso], "shape": (384, 576), "moved_object": scene == "cup"}
        dndx.simulate(shoot, [picture], name=scene, references=2, lighting=0.02, **options)
    dndx.run(shoot, store)
    return dndx.report(store, folder / "report.html").path


def photograph(report, out):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 600})
        page.goto(Path(report).as_uri())
        page.add_style_tag(content=HIDDEN + " { display: none }")
        page.screenshot(path=out, full_page=True, quality=85)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        photograph(write_report(Path(scratch)), Path(__file__).with_suffix(".jpg"))
