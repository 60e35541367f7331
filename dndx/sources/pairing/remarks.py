"""Why a frame or a whole scene makes no pair, in words that say what to change."""

from collections.abc import Sequence

from dndx.capture import Capture
from dndx.sources.inspection.likeness import likeness
from dndx.sources.pairing.light import equal_groups, equal_settings
from dndx.sources.pairing.pairs import Pair

_UNLIKE = 0.3


def stray_warning(frame: Capture) -> str:
    return (
        f"{frame.label} is nearly black although its settings should give a picture, so it is left "
        "out. If it was shot with the lens capped, give it the role dark."
    )


def scene_remarks(
    frames: Sequence[Capture], pairs: Sequence[Pair], *, shares_scene: bool
) -> list[str]:
    shots = [c for c in frames if c.role != "calibration" and not c.details.get("truth_withheld")]
    if not shots:
        return []
    scene = f"Scene {shots[0].scene} ({shots[0].camera})"
    if not pairs:
        apart = " Its other frames differ in camera, body, size or colour filter." * shares_scene
        return [f"{scene} has no pair: {_lack(shots)}.{apart}"]
    remarks = []
    if any(not p.truth_is_given for p in pairs) and not all(c.exposure_time for c in shots):
        remarks.append(
            f"{scene} lacks exposure times, so its frames are ranked by brightness over ISO. "
            "State exposure_time in a catalog to be sure."
        )
    noisy, reference = {p.noisy for p in pairs}, pairs[0].references[0]
    spare = (c for c in shots if c.role == "auto" and c not in noisy)
    if idle := [c.name for c in spare if not equal_settings(c, reference)]:
        remarks.append(
            f"{scene}: no pair for {', '.join(idle)}, with about as much light as the reference "
            f"{reference.name}, or more."
        )
    return remarks


def strangers_warning(frames: Sequence[Capture]) -> list[str]:
    """Frames of one scene that show different pictures would be averaged, or taken for noise."""
    shown = [c for c in frames if c.details.get("thumbnail") and c.role != "calibration"]
    scores = {c: likeness(shown[0].details["thumbnail"], c.details["thumbnail"]) for c in shown[1:]}
    others = [c.name for c, score in scores.items() if score is not None and score < _UNLIKE]
    if not others:
        return []
    return [
        f"Scene {shown[0].scene} ({shown[0].camera}) seems to hold several pictures: "
        f"{shown[0].name} is unlike {', '.join(others[:3])}. Give each its own folder, or give "
        "this folder as the source to have it grouped."
    ]


def _lack(shots: Sequence[Capture]) -> str:
    roles = {c.role for c in shots}
    if roles == {"noisy"}:
        return "all its frames are marked noisy; add a reference"
    if roles <= {"reference", "truth"}:
        return "it has only references; add a frame with a shorter exposure"
    if "truth" in roles:
        return "it is unclear which truth belongs to which frame; give each its own scene"
    if len(shots) == 1:
        return (
            f"{shots[0].name} (ISO {shots[0].iso}) is its only frame; it takes a long exposure at "
            "low ISO and a shorter one"
        )
    if len(equal_groups(shots)) == 1:
        return (
            f"its {len(shots)} frames have equal settings and only calibrate; a pair takes a "
            "longer or shorter exposure too"
        )
    return (
        "no frame gathered clearly less light than the reference; shorten the exposure as the ISO "
        "rises"
    )
