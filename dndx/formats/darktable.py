"""darktable's noise profiles, as `darktable --noiseprofiles FILE` reads them.

A profile is variance = a·intensity + b for red, green and blue, before the white balance. darktable
does not measure it on the sensor's pixels, but on (a - b - c + d) / 4 of blocks of 2 by 2 pixels in
the demosaiced picture, and its denoiser expects that scale.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dndx.kernels.types import Array

# The share of the pixels' variance that is in that detail: of red, green and blue after PPG
# demosaicing (measured on white noise, with LibRaw), and of a sensor that needs none.
_DEMOSAICED, _MONOCHROME = np.array([0.097, 0.078, 0.097]), 0.25
# darktable capitalises a maker's first word, except for these.
_MAKERS = {"DJI": "DJI", "LGE": "LGE", "LG": "LGE", "OM": "OM System", "ONEPLUS": "OnePlus"}


class Profile(NamedTuple):
    camera: str  # its maker and model
    label: str
    iso: int
    colours: Sequence[str]  # of the channels
    beta: Array  # (channel, 2)


def noise_profiles(profiles: Iterable[Profile]) -> str:
    """The text of the file."""
    makers: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for profile in sorted(profiles, key=lambda profile: (profile.camera, profile.iso)):
        maker, model = _maker_and_model(profile.camera)
        a, b = _of_red_green_blue(profile).T.tolist()
        name = f"{profile.label} iso {profile.iso}"
        makers[maker][model].append({"name": name, "iso": profile.iso, "a": a, "b": b})
    listed = [
        {
            "maker": maker,
            "models": [
                {"comment": "measured by dndx", "model": model, "profiles": entries}
                for model, entries in models.items()
            ],
        }
        for maker, models in makers.items()
    ]
    return json.dumps({"version": 0, "noiseprofiles": listed}, indent=2, ensure_ascii=False) + "\n"


def _maker_and_model(camera: str) -> tuple[str, str]:
    """As darktable spells them, since it finds a profile by no other spelling.

    >>> _maker_and_model("NIKON D5000"), _maker_and_model("OM Digital Solutions OM-1")
    (('Nikon', 'D5000'), ('OM System', 'OM-1'))
    """
    maker, _, model = camera.partition(" ")
    model = model.removeprefix("Digital Solutions ")
    return _MAKERS.get(maker.upper(), maker.capitalize()), model or camera


def _of_red_green_blue(profile: Profile) -> Array:
    """(3, 2). A colour that the sensor lacks gets the mean of its channels."""
    colours, rows = np.array(profile.colours), []
    for colour in "RGB":
        own = profile.beta[colours == colour] if colour in colours else profile.beta
        rows.append(own.mean(axis=0))
    return np.asarray(np.array(rows) * (_DEMOSAICED[:, None] if len(colours) > 1 else _MONOCHROME))
