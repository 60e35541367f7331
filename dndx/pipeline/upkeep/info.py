"""What a store holds, as plain values. Reads no pixels."""

from collections.abc import Mapping, Sequence
from typing import Any

from dndx.calibration.records import NOISE_VARIABLES
from dndx.capture import Capture
from dndx.pipeline.calibrate.inputs import outdated_cameras
from dndx.pipeline.truth.outdated import by_reason, outdated_pairs, remedy
from dndx.records.fields import to_json
from dndx.sources.pairing import pair_up
from dndx.store.captures import read_captures
from dndx.store.noise import read_noise
from dndx.store.pairs import StoredPair, read_pairs, read_variants
from dndx.store.store import Location, Store

_LABELS = ("camera", "scene", "name", "iso")
_SETTINGS = ("exposure_time", "f_number", "role", "cfa", "shape", "source")


def info(store: Location) -> dict[str, list[Any]]:
    """Describe what a store holds, without reading a pixel.

    Parameters
    ----------
    store : path or URL
        The store.

    Returns
    -------
    dict
        Lists of JSON values: `captures`, `noise`, `pairs` with their verdicts, `variants` in the
        same form, and `warnings`. A pair's `outdated` says why `make_ground_truth` would make it
        again, or is None.
    """
    opened = Store.open(store)
    captures, outdated = read_captures(opened), outdated_pairs(opened)
    variants = read_variants(opened)
    noise = [
        {"camera": camera.camera, "iso": iso, "channels": camera.channels}
        | {name: getattr(camera, name)[i] for name in (*NOISE_VARIABLES, "origin")}
        for camera in read_noise(opened).values()
        for i, iso in enumerate(camera.isos)
    ]
    return {
        "captures": to_json([_fields(capture, *_LABELS, *_SETTINGS) for capture in captures]),
        "noise": to_json(noise),
        "pairs": [
            describe_pair(pair, outdated.get(pair.entry.slot)) for pair in read_pairs(opened)
        ],
        "variants": [describe_pair(pair, outdated.get(pair.entry.slot)) for pair in variants],
        "warnings": _warnings(opened, captures, outdated) + _variant_warnings(variants, outdated),
    }


def store_warnings(store: Store, captures: Sequence[Capture]) -> list[str]:
    """What is missing or out of date, of these captures' scenes, pairs and cameras."""
    return _warnings(store, captures, outdated_pairs(store))


def _warnings(store: Store, captures: Sequence[Capture], outdated: Mapping[str, str]) -> list[str]:
    if store.publication:  # which lacks frames on purpose
        return []
    pairing, done = pair_up(captures), {pair.noisy.slot for pair in read_pairs(store)}
    warnings = list(pairing.warnings)
    if waiting := [pair.noisy.label for pair in pairing.pairs if pair.noisy.slot not in done]:
        warnings.append(
            f"{len(waiting)} of {len(pairing.pairs)} pairs, such as {waiting[0]}, have no ground "
            "truth yet. Make it with `dndx ground-truth STORE`."
        )
    warnings += [
        f"The ground truth is out of date for {which}. Run `dndx ground-truth STORE`."
        for which in by_reason({c.label: outdated[c.slot] for c in captures if c.slot in outdated})
    ]
    cameras = {capture.camera for capture in captures}
    return warnings + [
        f"The calibration of {camera} is out of date: other frames or an older dndx made it. "
        "`dndx ground-truth STORE` renews it, and the pairs that it bears on."
        for camera in outdated_cameras(read_captures(store), read_noise(store))
        if camera in cameras
    ]


def _variant_warnings(variants: Sequence[StoredPair], outdated: Mapping[str, str]) -> list[str]:
    reasons = {p.entry.label: outdated[p.entry.slot] for p in variants if p.entry.slot in outdated}
    return [f"A variant is out of date: {which}. {remedy(which)}" for which in by_reason(reasons)]


def describe_pair(pair: StoredPair, outdated: str | None = None) -> dict[str, Any]:
    summary = pair.summary
    figures: tuple[str, ...] = "alpha1", "alpha2", "rotation", "residual", "fractions"
    figures += "truth_psnr", "truth_psnr_low", "truth_psnr_high"
    described = {
        **_fields(pair.noisy, *_LABELS),
        "references": [reference.name for reference in pair.references],
        "method": pair.method,
        "settings": pair.parameters.settings,
        "shift_y": summary.shift[0],
        "shift_x": summary.shift[1],
        **{name: getattr(summary, name) for name in (*figures, "verdict", "advice")},
        "outdated": outdated,
    }
    return dict(to_json(described))


def _fields(capture: Capture, *names: str) -> dict[str, Any]:
    return {name: getattr(capture, name) for name in names}
