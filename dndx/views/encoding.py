"""Pictures as data URIs, within a budget of bytes."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from dndx.kernels.types import Array

_QUALITIES = (88, 75, 55, 35)


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def preview_uri(picture: Array, side: int, budget: int) -> str:
    """A JPEG of at most `side` pixels a side and, unless it would be tiny, `budget` bytes."""
    image = Image.fromarray(np.ascontiguousarray(picture))
    while True:
        image.thumbnail((side, side), Image.Resampling.BICUBIC)
        for quality in _QUALITIES:
            content = _encoded(image, "jpeg", quality=quality, optimize=True)
            if len(content) <= budget or side < 64:
                return data_uri(content, "jpeg")
        side = side * 3 // 4


def crop_uris(pictures: Sequence[Array], budget: int) -> list[str]:
    """Crops to be compared, all treated alike: without loss if they fit the budget together."""
    images = [Image.fromarray(np.ascontiguousarray(picture)) for picture in pictures]
    # Colour keeps its full resolution, since much of the noise is there.
    attempts: list[tuple[str, dict[str, Any]]] = [("png", {"compress_level": 3})]
    attempts += [("jpeg", {"quality": q, "subsampling": 0}) for q in (95, *_QUALITIES)]
    for kind, options in attempts:
        contents = [_encoded(image, kind, **options) for image in images]
        if sum(map(len, contents)) <= budget:
            break
    return [data_uri(content, kind) for content in contents]


def _encoded(image: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()
