"""Write commands.md from the commands themselves: python docs/commands.py"""

import inspect
from pathlib import Path

import click

from dndx.cli.app import example, main
from dndx.cli.ingest import source_options
from dndx.cli.options import cluster_options, json_option

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """\
# Commands

<!-- Written by commands.py. -->

Results go to stdout; progress and warnings go to stderr. `STORE` is a path or an fsspec URL. Each
command has a [Python equivalent](api.md). `DNDX_DEBUG=1` shows the traceback of an error.

| Exit status | Meaning |
|---|---|
| 0 | All went through. A scene without a pair, or a poor verdict, is only a warning |
| 1 | An input or a step failed. It is named, and the rest was done |
| 2 | The call was wrong |
| 130 | Interrupted. The same command goes on from there |
"""
SHARED = {
    "Cluster options": cluster_options,
    "Source options": source_options,
    "JSON output": json_option,
}


def in_words(meaning):
    """Click writes a range as 1<=x<=9, and Markdown would read its two brackets as a link."""
    return meaning.replace("<=x<=", " to ").replace("] [", "; ")


def table(options, context):
    records = [o.get_help_record(context) for o in options if isinstance(o, click.Option)]
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in r] for r in records if r]
    rows = [f"| `{usage}` | {in_words(meaning)} |" for usage, meaning in cells]
    return "\n".join(["| Option | Meaning |", "|---|---|", *rows]) if rows else ""


def page():
    root = click.Context(main)
    groups = {title: click.command()(add(lambda: None)).params for title, add in SHARED.items()}
    parts = [INTRODUCTION.strip()]
    for name in main.list_commands(root):
        command = main.get_command(root, name)
        context = click.Context(command)
        own, links = {option.name: option for option in command.params}, []
        for title, options in groups.items():
            if all(option.name in own for option in options):
                links.append(f"[{title}](#{title.lower().replace(' ', '-')})")
                own = {n: o for n, o in own.items() if n not in {s.name for s in options}}
        usage = " ".join(["dndx", name, *command.collect_usage_pieces(context)[1:]])
        text = inspect.cleandoc(command.help).replace("\b\n", "")
        parts += [f"## {name}", f"`{usage}`", text, f"```sh\n{example(name)}\n```"]
        parts += [table(own.values(), context)]
        parts += [f"Also: {', '.join(links)}."] if links else []
    for title, options in groups.items():
        parts += [f"## {title}", table(options, root)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
