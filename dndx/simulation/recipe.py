"""What to shoot: the options of one scene, and YAML files that list several."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import yaml
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    create_model,
)

from dndx.errors import DndxError, UsageError
from dndx.formats.yaml import load_yaml
from dndx.limits import check_limits
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.scenes import LABORATORY_SCENES, SCENES

_Side = Annotated[int, Field(ge=24)]
_Stops = Annotated[float, Field(ge=0, le=12)]
_OF_THE_CAMERA = ("black_level", "white_level", "xyz_to_camera", "neutral")
_UNLESS_STATED = ("cfa", "gain", "offset", "shift", "drift")  # the camera's, or drawn


def _shared_fields() -> dict[str, Any]:
    """The type and default of each field of `Sensor` and `Changes` that a recipe may state."""
    shared: dict[str, Any] = {}
    for field in (*fields(Sensor), *fields(Changes)):
        if field.name in _UNLESS_STATED:
            shared[field.name] = (cast(Any, field.type) | None, None)
        elif field.name not in _OF_THE_CAMERA:
            shared[field.name] = (field.type, field.default)
    return shared


if TYPE_CHECKING:
    _Shared = BaseModel
else:
    _Shared = create_model("_Shared", **_shared_fields())


class Recipe(_Shared):
    """One scene of a shoot. `gain`, `offset`, `shift` and `drift` are drawn unless they are given.

    Fields that are not listed here are those of `Changes` and `Sensor`.

    Parameters
    ----------
    name
        Of the scene and its folder.
    scene
        As `simulate_pair` takes it.
    camera
        A shipped camera's name, or a camera file.
    isos
        There is a noisy frame for each.
    references
        The number of frames at base ISO.
    burst
        In place of references and noisy frames, this many equal frames at each ISO.
    shape
        Height and width in sensor pixels, or "full" for the camera's.
    nd_filter, noisy_nd_filter
        Stops of light that the references or the noisy frames lose without a word in their tags.
        Their exposure is that much longer.
    read_noise, darks
        As `add_noise` takes them: "calibrated" for the rows, columns and tails of a camera file,
        or a store whose dark frames are the read noise.
    seed
        With the name, it decides all that is random.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str = Field(pattern=r"^[^./\\\x00][^/\\\x00]*$")
    scene: Annotated[float, Field(ge=0)] | str = "photograph"
    camera: str = "sony-a7r"
    isos: tuple[PositiveInt, ...] = Field((800, 6400), min_length=1)
    references: PositiveInt = 1
    burst: NonNegativeInt = 0
    shape: tuple[_Side, _Side] | Literal["full"] = (768, 1152)
    nd_filter: _Stops = 0.0
    noisy_nd_filter: _Stops = 0.0
    read_noise: Literal["gaussian", "calibrated"] = "gaussian"
    darks: str | None = None
    seed: NonNegativeInt = 0

    def stated(self, kind: type[Sensor | Changes]) -> dict[str, Any]:
        """The options that are fields of `kind`."""
        return self.model_dump(include={field.name for field in fields(kind)}, exclude_none=True)

    @property
    def is_controlled(self) -> bool:
        """Charts, flats and darks are shot in a laboratory, where nothing moves or drifts."""
        return isinstance(self.scene, float) or self.scene in LABORATORY_SCENES


def make_recipes(scenes: Sequence[Mapping[str, Any]]) -> list[Recipe]:
    """Check the options, and number the scenes that have no name: photograph-1, photograph-2."""
    check_limits(scenes=len(scenes) or None)
    seen: Counter[str] = Counter()
    recipes = []
    for options in scenes:
        scene = options.get("scene", "photograph")
        kind = "flat" if isinstance(scene, int | float) else Path(str(scene)).stem.lstrip(".")
        seen[kind] += 1
        scene = str(scene) if isinstance(scene, Path) else scene
        stated = {"name": f"{kind}-{seen[kind]}", **options, "scene": scene}
        try:
            recipe = Recipe.model_validate(stated)
            Sensor(**recipe.stated(Sensor))  # they check their own ranges
            Changes(**recipe.stated(Changes))
            check_limits(iso=recipe.isos, references=recipe.references, burst=recipe.burst)
        except ValidationError as error:
            first = error.errors()[0]
            raise UsageError(
                f"Scene {stated['name']}: {first['loc'][0]} is {first['input']!r:.80}. "
                f"{first['msg']}."
            ) from error
        except UsageError as error:
            raise UsageError(f"Scene {stated['name']}: {error}") from error
        recipes.append(recipe)
    names = Counter(recipe.name for recipe in recipes)
    if twice := [name for name, count in names.items() if count > 1]:
        raise UsageError(f"Several scenes are named {twice[0]}. Give each its own name.")
    return recipes


def read_scenes(path: Path) -> list[dict[str, Any]]:
    """The `scenes` of a YAML file, each completed by the options that stand beside that list."""
    try:
        document = load_yaml(path)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise DndxError(f"Cannot read the recipe {path}: {error}. Give a YAML file.") from error
    scenes = document.pop("scenes", None) if isinstance(document, dict) else None
    if not (scenes and isinstance(scenes, list) and all(isinstance(s, dict) for s in scenes)):
        raise DndxError(f"{path} lists no scenes. Add `scenes:`, with one mapping for each scene.")
    return [_beside(path, document | scene) for scene in scenes]


def _beside(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Pictures and camera files are looked for beside the recipe."""
    for key in ("scene", "camera"):
        value = options.get(key)
        if isinstance(value, str) and value not in SCENES and (path.parent / value).is_file():
            options[key] = str((path.parent / value).absolute())
    return options
