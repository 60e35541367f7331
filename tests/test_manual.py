import re
import runpy
import shutil
from pathlib import Path

import pytest

import dndx

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_the_examples_run_in_the_demos_folder(name, demo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_folder, tmp_path / "demo"))
    names = {"__name__": "__main__"}
    for number, code in enumerate(examples(name), 1):
        exec(compile(code, f"example {number} of {name}", "exec"), names)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_file_and_a_heading(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if f"(docs/{name})" not in text("README.md")] == ["README.md"]


def test_the_reference_has_every_public_name():
    assert not [name for name in dndx.__all__ if not re.search(rf"`{name}[`(]", text("api.md"))]


def test_the_command_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "commands.py"))["page"]()
    assert text("commands.md") == written, "run python docs/commands.py"
