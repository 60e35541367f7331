"""MkDocs hooks that bring the README, and the files that pages link to, into the site.

The pages are also read in a clone, so their links lead out of docs/, where MkDocs does not look.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTWARD_LINK = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files, config):
    pages = files.documentation_pages()
    linked = {target for page in pages for target in OUTWARD_LINK.findall(page.content_string)}
    for target in sorted(linked - {"README.md"}):
        path = ROOT / target
        content = path.read_text(encoding="utf-8") if path.suffix == ".ipynb" else listing(path)
        files.append(File.generated(config, address(target), content=content))
    for name, page in {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}.items():
        content = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown, **_):
    # In a table, GitHub needs a bar inside code to be escaped, and MkDocs would show the backslash.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
    return OUTWARD_LINK.sub(lambda link: f"]({address(link[1])}", markdown)


def address(target):
    """A notebook is offered as it is, and any other file or folder is shown as a page."""
    if target == "README.md":
        return "index.md"
    return f"files/{target}" if target.endswith(".ipynb") else f"files/{target}.md"


def listing(path):
    parts = [f"# {path.relative_to(ROOT).as_posix()}"]
    for file in sorted(path.glob("*.*")) if path.is_dir() else [path]:
        parts += [f"## {file.name}"] if path.is_dir() else []
        parts += [f"````{file.suffix[1:]}\n{file.read_text(encoding='utf-8')}````"]
    return "\n\n".join(parts)
