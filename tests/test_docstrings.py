"""`help()` explains every public function: what it does, each argument, and what comes back."""

import inspect
import re

import pytest

import dndx
import dndx.simulation.pair

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (dndx, dndx.views, dndx.denoisers)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
} | {"simulate_pair": dndx.simulation.pair.simulate_pair}
LONGEST_ANNOTATION = 120  # beyond it, an alias such as ArrayLike is being spelled out


def section(function, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^[A-Z][\w ]+\n-+$|\Z)", inspect.getdoc(function), re.S | re.M
    )
    return found[1] if found else ""


def explained(function):
    """The names in Parameters that have a description below them."""
    heads = re.findall(r"^(\S.*?)(?: :.*)?\n +\S", section(function, "Parameters"), re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_explains_every_argument_and_its_result(name):
    function = PUBLIC[name]
    signature = inspect.signature(function)
    assert explained(function) == set(signature.parameters)
    assert section(function, "Returns") or signature.return_annotation in (None, "None")
    assert all(len(str(each)) <= LONGEST_ANNOTATION for each in signature.parameters.values())
