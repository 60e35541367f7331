"""MkDocs hooks that bring the READMEs, the commands' help and linked files into the site.

The pages are also read in a clone, so their links lead out of docs/, where MkDocs does not look.
"""

import os
import re
import runpy
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LOCAL_LINK = re.compile(r"\]\((?!http)([^)#]+)")
OUTWARD_LINK = re.compile(r"\]\(\.\./([^)#]+)")
OUTER_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "benchmarks/README.md": "benchmarks.md",
    "benchmarks/paper.md": "paper.md",
}


def on_files(files, config):
    for name, page in OUTER_PAGES.items():
        files.append(File.generated(config, page, content=as_if_in_docs(ROOT / name)))
    pages = files.documentation_pages()
    linked = {target for page in pages for target in OUTWARD_LINK.findall(page.content_string)}
    for target in sorted(linked - set(OUTER_PAGES)):
        path = ROOT / target
        content = path.read_text(encoding="utf-8") if path.suffix == ".ipynb" else listing(path)
        files.append(File.generated(config, address(target), content=content))
    return files


def as_if_in_docs(path):
    """The page's text, with its links leading from docs/."""

    def moved(link):
        return f"]({Path(os.path.relpath(path.parent / link[1], ROOT / 'docs')).as_posix()}"

    return LOCAL_LINK.sub(moved, path.read_text(encoding="utf-8"))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "commands.md":
        markdown += "\n" + runpy.run_path(str(ROOT / "docs" / "commands.py"))["full_help"]()
    # In a table, GitHub needs a bar inside code to be escaped, and MkDocs would show the backslash.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
    return OUTWARD_LINK.sub(lambda link: f"]({address(link[1])}", markdown)


def address(target):
    """A notebook is offered as it is, and any other file or folder is shown as a page."""
    if target in OUTER_PAGES:
        return OUTER_PAGES[target]
    return f"files/{target}" if target.endswith(".ipynb") else f"files/{target}.md"


def listing(path):
    parts = [f"# {path.relative_to(ROOT).as_posix()}"]
    for file in sorted(path.glob("*.*")) if path.is_dir() else [path]:
        parts += [f"## {file.name}"] if path.is_dir() else []
        parts += [f"````{file.suffix[1:]}\n{file.read_text(encoding='utf-8')}````"]
    return "\n\n".join(parts)
