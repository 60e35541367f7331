"""Write commands.md from the commands themselves: python docs/commands.py"""

from pathlib import Path

import click

from dndx.cli.app import main
from dndx.cli.ingest import source_options
from dndx.cli.options import cluster_options, filter_options

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """\
# Commands

<!-- Written by commands.py. -->

`dndx COMMAND --help` explains each option and gives an example, and so does this page on the
manual's site. `STORE` is a path or an fsspec URL. Each command has a [Python equivalent](api.md).

Results go to stdout, with `--json` as JSON. Progress and warnings go to stderr, and `DNDX_DEBUG=1`
adds the traceback of an error.

| Exit status | Meaning |
|---|---|
| 0 | All went through. A scene without a pair, or a poor verdict, is only a warning |
| 1 | An input or a step failed. It is named, and the rest was done |
| 2 | The call was wrong |
| 130 | The command was interrupted, and goes on from there if you repeat it |
"""
# The commands that each page explains.
GUIDES = {
    "tutorial.md": "demo run info",
    "report.md": "report",
    "shooting.md": "plan",
    "camera.md": "shoot",
    "sources.md": "ingest",
    "calibration.md": "calibrate",
    "masks.md": "mask",
    "method.md": "ground-truth",
    "store.md": "verify remove",
    "benchmarking.md": "benchmark compare",
    "networks.md": "probe denoise",
    "denoisers.md": "train",
    "hosting.md": "publish leaderboard",
    "exporting.md": "export bundle score",
    "simulation.md": "simulate",
    "validation.md": "validate",
}
GUIDE_OF = {command: guide for guide, commands in GUIDES.items() for command in commands.split()}


def options_of(decorator):
    return click.command()(decorator(lambda: None)).params


SHARED = {
    "Cluster options": options_of(cluster_options),
    "Source options": options_of(source_options),
    "Filters": options_of(filter_options("pairs")),
}


def commands():
    root = click.Context(main)
    return {name: main.get_command(root, name) for name in main.list_commands(root)}


def table(header, rows):
    lines = [" | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in r) for r in rows]
    return "\n".join(
        [f"| {' | '.join(header)} |", "|---" * len(header) + "|", *(f"| {x} |" for x in lines)]
    )


def command_row(name, command):
    arguments = command.collect_usage_pieces(click.Context(command))[1:]
    usage = f"[`{' '.join([name, *arguments])}`]({GUIDE_OF[name]})"
    return usage, command.help.split("\n\n")[0]


def option_table(options):
    context = click.Context(main)
    rows = [(f"`{option.get_help_record(context)[0]}`", option.help) for option in options]
    return table(["Option", "Meaning"], rows)


def page():
    rows = [command_row(name, command) for name, command in commands().items()]
    filters = ", ".join(f"`{option.opts[0]}`" for option in SHARED["Filters"])
    parts = [
        INTRODUCTION.strip(),
        "## All commands",
        table(["`dndx ...`", "What it does"], rows),
        "## Filters",
        f"These choose the pairs or frames that match all of them: {filters}. Repeat one to allow "
        "several values.",
    ]
    for title in ("Cluster options", "Source options"):
        parts += [f"## {title}", option_table(SHARED[title])]
    return "\n\n".join(parts) + "\n"


def full_help():
    """What the site adds to the page."""
    parts = ["## Each command's help"]
    for name, command in commands().items():
        context = click.Context(command, info_name=f"dndx {name}", terminal_width=96)
        parts += [f"### {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
