"""The pairs among the frames that one sensor took of one scene."""

from collections.abc import Sequence
from dataclasses import dataclass

from dndx.capture import Capture
from dndx.sources.pairing.light import CLEARLY_LESS, SAME_LIGHT, Light, equal_settings, light_meter


@dataclass(frozen=True)
class Pair:
    """A noisy frame, and the references of equal settings whose mean is its long exposure."""

    noisy: Capture
    references: tuple[Capture, ...]

    @property
    def truth_is_given(self) -> bool:
        """The reference is a data set's own ground truth, on the noisy frame's grid and scale."""
        return self.references[0].role == "truth"

    @property
    def nominal_gain(self) -> float:
        """Noisy intensity over reference intensity, as ISO, time and aperture predict it."""
        if self.truth_is_given:
            return 1.0
        noisy, reference = self.noisy, self.references[0]
        light = light_meter([noisy, reference])
        return noisy.iso * light(noisy) / (reference.iso * light(reference))


def find_pairs(frames: Sequence[Capture]) -> list[Pair]:
    shots = [c for c in frames if c.role in ("auto", "reference", "noisy")]
    truths = [c for c in frames if c.role == "truth"]
    light = light_meter(shots)
    references = _references(shots, light)
    pairs = []
    for frame in (c for c in shots if c.role != "reference"):
        if truth := _truth_of(frame, truths):
            pairs.append(Pair(frame, (truth,)))
        elif references and (
            frame.role == "noisy" or light(frame) <= CLEARLY_LESS * light(references[0])
        ):
            pairs.append(Pair(frame, _nearest(frame, references)))
    return pairs


def _nearest(frame: Capture, references: tuple[Capture, ...]) -> tuple[Capture, ...]:
    if not all("sequence" in c.details for c in (frame, *references)):
        return references
    place = frame.details["sequence"]
    return (min(references, key=lambda c: abs(c.details["sequence"] - place)),)


def _truth_of(frame: Capture, truths: Sequence[Capture]) -> Capture | None:
    own = [t for t in truths if t.details.get("truth_of") == frame.name]
    unclaimed = [t for t in truths if "truth_of" not in t.details]
    if len(unclaimed) > 1:
        unclaimed = [t for t in unclaimed if equal_settings(t, frame)]
    candidates = own or unclaimed
    return candidates[0] if len(candidates) == 1 else None


def _references(shots: Sequence[Capture], light: Light) -> tuple[Capture, ...]:
    named = [c for c in shots if c.role == "reference"]
    candidates = named or [c for c in shots if c.role == "auto"]
    if not candidates:
        return ()
    most = max(map(light, candidates))
    tied = [c for c in candidates if light(c) >= most * (1 - SAME_LIGHT)]
    best = min(tied, key=lambda c: (c.iso, -light(c)))
    return tuple(c for c in candidates if equal_settings(c, best))
