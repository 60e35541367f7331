"""Rows of a YAML catalog. Every value is read as the text it is: `001` and `no` stay names."""

from collections.abc import Iterator
from typing import Any

import yaml

from dndx.formats.yaml import TooLargeError, check_expansion, line_of
from dndx.sources.catalog.rows import (
    COLUMNS,
    OWN,
    Cell,
    LineError,
    Row,
    check_not_misspelt,
    column_of,
    unit_of,
)

_LISTS = ("frames", "captures", "files")
_FREE = ("description", "notes", "note", "comment", "title", "version")

Cells = dict[str, Cell]


def yaml_rows(text: str) -> list[Row]:
    try:
        check_expansion(text)
        root = yaml.compose(text, yaml.CSafeLoader)
    except TooLargeError as error:
        remedy = "Split the catalog into several."
        raise LineError(line_of(error), f"{error.problem}. {remedy}") from None
    except yaml.YAMLError as error:
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise LineError(
            line_of(error),
            f"this is not YAML: {problem}. Indent with spaces, and put single quotes around a "
            "name that holds a colon, a backslash or a #.",
        ) from None
    return list(_rows(root, {})) if root else []


def _line(node: Any) -> int:
    return int(node.start_mark.line) + 1


def _rows(node: yaml.Node, inherited: Cells) -> Iterator[Row]:
    """A path, a list, or a mapping: one frame, or values that hold for the frames inside it."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _rows(item, inherited)
    elif isinstance(node, yaml.ScalarNode):
        yield Row(_line(node), inherited | _cell("path", node))
    else:
        yield from _mapping_rows(node, inherited)


def _mapping_rows(node: yaml.Node, inherited: Cells) -> Iterator[Row]:
    items = {
        key if key.startswith(OWN) else key.strip().lower(): value
        for key, value in _items(node).items()
    }
    cells = inherited | (_cells(_items(items.pop("defaults"))) if "defaults" in items else {})
    scenes = items.pop("scenes", None)
    lists = [items.pop(key) for key in _LISTS if key in items]
    cells |= _cells(items)
    if scenes is None and not lists:
        yield Row(_line(node), cells)
    elif "name" in cells:  # of a group, not of each of its frames
        name = cells.pop("name")
        cells |= {"scene": name} if lists and "scene" not in cells else {}
    for frames in lists:
        yield from _rows(frames, cells)
    if isinstance(scenes, yaml.MappingNode):
        for scene, content in _items(scenes).items():
            yield from _rows(content, cells | {"scene": Cell(scene, _line(content))})
    elif scenes is not None:
        yield from _rows(scenes, cells)


def _items(node: yaml.Node) -> dict[str, yaml.Node]:
    if not isinstance(node, yaml.MappingNode):
        raise LineError(_line(node), "expected lines of the form `key: value` here.")
    merged: dict[str, yaml.Node] = {}
    own: dict[str, yaml.Node] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise LineError(_line(key), "a key must be a plain name; put quotes around it.")
        if key.tag.endswith(":merge"):
            for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                merged = _items(other) | merged
        elif key.value in own:
            raise LineError(_line(key), f"{key.value!r} is given twice. Keep one.")
        else:
            own[key.value] = value
    return merged | own


def _cells(items: dict[str, yaml.Node]) -> Cells:
    cells: Cells = {}
    for key, node in items.items():
        if column := column_of(key):
            unit = unit_of(key, _line(node))
            cells |= {name: cell.in_unit(unit) for name, cell in _cell(column, node).items()}
        elif key.startswith(OWN):  # one that holds more than a value is there for its anchor
            cells |= _cell(key, node) if isinstance(node, yaml.ScalarNode) else {}
        elif key not in _FREE and not key.startswith((".", "_")):
            check_not_misspelt(key, _line(node))
            raise LineError(
                _line(node),
                f"{key!r} is not a key of a catalog. They are scenes, frames, notes, "
                f"{', '.join(COLUMNS)}; keys of your own start with x-.",
            )
    return cells


def _cell(column: str, node: yaml.Node) -> Cells:
    if isinstance(node, yaml.ScalarNode):
        is_blank = not node.value.strip() or (node.tag.endswith(":null") and column != "scene")
        return {} if is_blank else {column: Cell(node.value.strip(), _line(node))}
    if isinstance(node, yaml.MappingNode) or column in ("path", "scene", "camera", "name"):
        raise LineError(_line(node), f"{column} takes one value; put quotes around it.")
    if column == "black_level" and any(isinstance(n, yaml.SequenceNode) for n in node.value):
        raise LineError(_line(node), "black_level takes one value a channel, as in [R, G1, G2, B].")
    parts = [cell.text for item in node.value for cell in _cell(column, item).values()]
    return {column: Cell("; ".join(parts), _line(node))}
