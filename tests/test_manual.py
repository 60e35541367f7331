import re
import runpy
import shlex
import shutil
from pathlib import Path

import click
import pytest
import yaml
from click.testing import CliRunner

import dndx
from dndx.cli.app import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
BENCHMARKS, PAPER = "benchmarks/README.md", "benchmarks/paper.md"
PAGES |= {name: ROOT / name for name in (BENCHMARKS, PAPER)}
# A reader follows these from the top, commands and all. The others' Python runs in the demo.
WALKS = ("README.md", "tutorial.md")


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, languages="sh|python"):
    return re.findall(rf"^```({languages})\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


def command_lines(code):
    return filter(None, (shlex.split(line, comments=True) for line in code.splitlines()))


def run_python(code, name, names):
    exec(compile(code, f"an example of {name}", "exec"), names)


def run_command(name, *arguments):
    """In this process and on threads, since a cluster for each line would cost more than it."""
    command = main.get_command(click.Context(main), name)
    threads = ["--workers", "0"] if any(p.name == "workers" for p in command.params) else []
    result = CliRunner().invoke(main, [name, *arguments, *threads], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def download_sid(folder):
    """One simulated scene, laid out as SID is."""
    shoot = dndx.simulate("scene", ["photograph"], isos=[100], exposure_ratio=100, shape=(256, 384))
    for kind, seconds, frame in [("long", 10, "reference"), ("short", 0.1, "iso100")]:
        (folder / kind).mkdir(parents=True)
        (path,) = shoot.folder.rglob(f"*{frame}.dng")
        path.rename(folder / kind / f"10001_00_{seconds}s.DNG")


@pytest.fixture
def follow(demo_folder, tmp_path, monkeypatch):
    """Does what a page says, in order, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def shell(words):
        match words:
            case ["python3", "-m", "venv", *_, ".venv/bin/dndx", "demo"] | ["dndx", "demo"]:
                shutil.copytree(demo_folder, "dndx-demo")  # spares making it a second time
                run_command("demo")
            case ["python3", "-m", "venv", *_] | ["source", ".venv/bin/activate"]:
                pass  # .ci/run installs dndx by the README's line
            case ["cd", folder]:
                monkeypatch.chdir(folder)
            case ["dndx", *arguments]:
                if "SID/Sony" in arguments:
                    download_sid(Path("SID/Sony"))
                run_command(*arguments)
            case _:
                pytest.fail(f"cannot run {shlex.join(words)}")

    def page(name):
        names = {"__name__": "__main__"}
        for language, code in blocks(name):
            if language == "python":
                run_python(code, name, names)
            else:
                for words in command_lines(code):
                    shell(words)

    return page


def test_the_readme_runs_in_order_and_each_way_in_gives_pairs(follow):
    follow("README.md")
    for store, count in [("shoot.zarr", 4), ("burst.zarr", 1), ("sid.zarr", 1)]:
        verdicts = [pair["verdict"] for pair in dndx.info(store)["pairs"]]
        assert len(verdicts) == count
        assert "poor" not in verdicts


def test_the_tutorial_runs_in_order_and_bm3d_leads(follow):
    follow("tutorial.md")
    assert dndx.compare("shoot.zarr", "bm3d", "blur").difference.sel(group="all") > 0
    for written in ("scores.md", "report.html"):
        assert "blur" in Path(written).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [n for n in PAGES if n not in WALKS and blocks(n, "python")])
def test_the_examples_run_in_the_demos_folder(name, demo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_folder, tmp_path / "demo"))
    names = {"__name__": "__main__"}
    for _, code in blocks(name, "python"):
        run_python(code, name, names)


@pytest.mark.parametrize("name", PAGES)
def test_the_commands_and_options_that_a_page_names_exist(name):
    root = click.Context(main)
    options = {
        command: {
            o for p in main.get_command(root, command).params for o in p.opts + p.secondary_opts
        }
        for command in main.list_commands(root)
    }
    lines = [words for _, code in blocks(name, "sh") for words in command_lines(code)]
    lines += [span.split() for span in re.findall(r"`(dndx [a-z][^`]*)`", text(name))]
    for _, command, *arguments in (words for words in lines if words[0] == "dndx"):
        assert {word for word in arguments if word.startswith("--")} <= options[command] | {
            "--help"
        }


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_file_and_a_heading(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    unlisted = [name for name in PAGES if f"(docs/{name})" not in text("README.md")]
    assert unlisted == ["README.md", BENCHMARKS, PAPER]


def test_every_benchmark_is_listed():
    scripts = [path.name for path in ROOT.glob("benchmarks/*.py")]
    assert [name for name in scripts if f"`{name}" not in text(BENCHMARKS)] == []


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == dndx.__version__


def test_the_reference_has_every_public_name():
    modules = (dndx, dndx.denoisers, dndx.views)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    listed = set(re.findall(r"^::: (.*)", text("api.md"), re.MULTILINE))
    assert public - listed == {"dndx.denoisers", "dndx.views"}


def test_the_command_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "commands.py"))["page"]()
    assert text("commands.md") == written, "run python docs/commands.py"
