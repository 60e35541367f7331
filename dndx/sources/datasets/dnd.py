"""DND: the Darmstadt Noise Dataset, and folders that `dndx export` wrote in its layout."""

import math
from dataclasses import dataclass, field
from typing import Any

from dndx.calibration.camera_file import load_camera
from dndx.errors import DndxError
from dndx.formats.dnd_info import DndImage, read_info
from dndx.sources.datasets.layouts import Found, Layout
from dndx.sources.decoders.colour import as_matrix
from dndx.sources.entry import Entry
from dndx.sources.locations import find, open_file

_ISO_PER_BETA1 = 100 / 2e-5  # a full-frame sensor's


@dataclass
class Reader:
    layout: Layout
    _images: dict[str, list[DndImage]] = field(default_factory=dict)

    def entry(self, found: Found) -> Entry:
        image = self._image(f"{found.parts['root']}/info.mat", int(found.parts["number"]))
        stated = {"cfa": str(image.cfa), "role": "noisy", "variable": "Inoisy"}
        details = {"dataset": self.layout.name, "truth_withheld": True, "nlf": list(image.nlf)}
        assumed = self._camera_and_iso(image)
        if image.colour:
            assumed["white_balance"] = tuple(image.colour.white_balance.tolist())
            assumed["colour_matrix"] = as_matrix(image.colour.matrix)
        return Entry(found.file, found.scene, stated, details, assumed)

    def _image(self, url: str, number: int) -> DndImage:
        if url not in self._images:
            if find(url) is None:
                raise DndxError(f"{url} is missing. Put DND's info.mat beside images_raw.")
            with open_file(url) as file:
                self._images[url] = read_info(file)
        if not 1 <= number <= len(self._images[url]):
            raise DndxError(f"{url} describes {len(self._images[url])} images, and no {number}.")
        return self._images[url][number - 1]

    def _camera_and_iso(self, image: DndImage) -> dict[str, Any]:
        """DND states no ISO, but each of a camera's ISOs has a noise level of its own."""
        if image.origin:
            return {"camera": image.camera, "iso": image.origin["iso"]}
        beta1 = max(image.nlf[0], 1 / _ISO_PER_BETA1)
        if image.camera not in self.layout.cameras:
            return {"camera": image.camera, "iso": round(beta1 * _ISO_PER_BETA1)}
        camera = load_camera(self.layout.cameras[image.camera])
        iso = min(camera.noise, key=lambda n: abs(math.log(camera.noise_at(n)[0, 0] / beta1)))
        return {"camera": camera.name, "iso": iso}
