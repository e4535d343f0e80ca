"""MkDocs hooks for the pages that are not in docs/: the README, the API, and the files that the manual links to."""

import json
import os
import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "CHANGELOG.md": "changelog.md"}
PACKAGES = "waveform coding channel stages receivers metrics frontend recordings sensing train reference"
MODULES = ["otfs_torch", *(f"otfs_torch.{name}" for name in PACKAGES.split())]
LINK = re.compile(r"\]\((?!http|#)([^)#]+)")


def page_of(path):
    """Where a file or folder of the project is on the site."""
    name = path.relative_to(ROOT).as_posix()
    return name.removeprefix("docs/") if name.startswith("docs/") else OUTSIDE.get(name, f"files/{name}.md")


def markdown_of(path):
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        names = sorted(entry.name for entry in path.glob("[!._]*") if entry.suffix in (".py", ".yaml", ".ipynb"))
        return title + "".join(f"- [{name}]({path.name}/{name})\n" for name in names)
    if path.suffix != ".ipynb":
        return f"{title}```{path.suffix[1:]}\n{path.read_text(encoding='utf-8')}```\n"
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(path.read_bytes())["cells"]]
    return "\n\n".join(f"```python\n{text}\n```" if kind == "code" else text for kind, text in cells)


def on_config(config):
    config.nav.append({"API": [{module: f"api/{module}.md"} for module in MODULES]})


def on_files(files, config):
    waiting, seen = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")], set()
    while waiting:
        if (path := waiting.pop()) in seen or not path.exists() or path.suffix == ".png":
            continue
        seen.add(path)
        page, text = page_of(path), markdown_of(path)

        def relink(match, path=path, page=page):
            waiting.append(target := (path.parent / match[1]).resolve())
            return "](" + Path(os.path.relpath(page_of(target), Path(page).parent)).as_posix()

        if own := files.get_file_from_path(page):
            files.remove(own)
        files.append(File.generated(config, page, content=LINK.sub(relink, text)))
    for name in MODULES:
        module = import_module(name)
        entries = "".join(f"::: {name}.{member}\n" for member in module.__all__)
        files.append(File.generated(config, f"api/{name}.md", content=f"# {name}\n\n{module.__doc__}\n\n{entries}"))
