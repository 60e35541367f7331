"""The examples of a release's manual still run."""

import re
import shutil
from pathlib import Path

import pytest

from tests import test_manual as manual

EXAMPLES = sorted(Path(__file__).parent.glob("*/examples.md"))


def pages():
    """Each page's blocks, unless today's page begins with the same ones, which test_manual runs."""
    for path in EXAMPLES:
        for section in re.split(r"^## ", path.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
            name = section.split()[0]
            then = re.findall(r"^```(sh|python)\n(.*?)^```", section, re.DOTALL | re.MULTILINE)
            languages = "sh|python" if name in manual.WALKS else "python"
            today = manual.blocks(name, languages) if name in manual.PAGES else []
            if today[: len(then)] != then:
                yield pytest.param(name, then, id=f"{path.parent.name}-{name}")


@pytest.mark.parametrize(("name", "blocks"), list(pages()))
def test_a_page_runs_in_order(name, blocks, demo_folder, tmp_path, monkeypatch):
    demo = shutil.copytree(demo_folder, tmp_path / "dndx-demo")
    monkeypatch.chdir(tmp_path if name in manual.WALKS else demo)
    names = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            manual.run_python(code, name, names)
            continue
        for program, *arguments in manual.command_lines(code):
            if program == "cd":
                monkeypatch.chdir(*arguments)
            elif program == "dndx":  # the other lines install it
                if "SID/Sony" in arguments:
                    manual.download_sid(Path("SID/Sony"))
                manual.run_command(*arguments)
