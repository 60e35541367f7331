"""YAML files from users. Nesting and aliases let a few lines stand for any amount of memory."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

MAX_BYTES = 8 << 20
MAX_VALUES = 300_000  # with every alias written out
MAX_DEPTH = 20
_INTEGER, _PADDED = "tag:yaml.org,2002:int", re.compile(r"[-+]?0[0-9]+$")
_TOO_LARGE = (
    f"with its aliases expanded it is too large: the limit is {MAX_VALUES} values, nested "
    f"{MAX_DEPTH} deep"
)


class TooLargeError(yaml.MarkedYAMLError):
    """YAML that is beyond a limit."""


class _Loader(yaml.CSafeLoader):
    """Refuses a key that is given twice, and reads 0100 as a hundred."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != "tag:yaml.org,2002:merge":
                if (value := self.construct_object(key)) in seen:
                    fault = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=fault, problem_mark=key.start_mark)
                seen.add(value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if _PADDED.match(node.value) else self.construct_yaml_int(node)


_Loader.add_implicit_resolver(_INTEGER, _PADDED, list("-+0"))
_Loader.add_constructor(_INTEGER, _Loader.construct_decimal)


def load_yaml(path: Path, *, as_text: bool = False) -> Any:
    """The document in a UTF-8 file. Any fault of its content is a `yaml.YAMLError`."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise yaml.YAMLError(f"it is too large: the limit is {MAX_BYTES >> 20} MB")
    try:
        check_expansion(text := content.decode())
        return yaml.load(text, yaml.CBaseLoader if as_text else _Loader)
    except yaml.MarkedYAMLError as error:
        line = min(line_of(error), len(text.splitlines()))
        raise yaml.YAMLError(f"line {line}: {error.problem}") from error
    except (ValueError, TypeError, LookupError, AttributeError) as error:  # as from 2024-13-45
        raise yaml.YAMLError(str(error)) from error


def check_expansion(text: str) -> None:
    """Count the values with every alias written out, before anything is built from them."""
    sizes: dict[str, int] = {}
    opened: list[tuple[str, int]] = []
    total = 0
    for event in _events(text):
        mark = event.start_mark
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                fault = f"the alias *{event.anchor} stands inside its own anchor"
                raise TooLargeError(problem=fault, problem_mark=mark)
            total += sizes.get(str(event.anchor), 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor or "", total))
            total += 1
        if total > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise TooLargeError(problem=_TOO_LARGE, problem_mark=mark)


def _events(text: str) -> Iterator[Any]:
    try:
        yield from yaml.parse(text, yaml.CSafeLoader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml looks ahead, and meets its own limit
            raise TooLargeError(problem=_TOO_LARGE, problem_mark=error.problem_mark) from None
        raise


def line_of(error: yaml.YAMLError) -> int:
    mark = getattr(error, "problem_mark", None)
    return int(mark.line) + 1 if mark else 1
