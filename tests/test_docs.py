"""The manual's samples and the notebooks run, its links lead somewhere, and the names that it uses are public."""

import re
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from samples import blocks, check_outcome, commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "tutorial" not in p.name], ids=lambda path: path.name)
def test_samples_run(page, shell):
    """`python` and `sh` blocks run in order, and decode what they send.

    `bash` blocks take long, so their settings are only composed. CI runs the tutorials from the wheel.
    """
    names = {}
    for language, block in blocks(page):
        if language == "python":
            names.pop("estimate", None)
            exec(block, names)
            if "estimate" in names and "sent" in names:
                assert (names["estimate"].bits != names["sent"].bits).double().mean() < 0.05, block
        elif language == "yaml":
            Path(block.split()[1]).write_text(block)  # Its first line is a comment with its name.
        for words in commands(block) if language in ("sh", "bash") else ():
            if language == "sh":
                check_outcome(words, shell(*words))
            elif words[0] in ("simulate", "train"):
                single = (word for word in words if word != "-m" and "range(" not in word)
                first_choices = (word if "[" in word else word.split(",")[0] for word in single)
                assert "receiver:" in shell(*first_choices, "--cfg", "job")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def is_public(module, name):
    """Whether the reference lists the name under its package, which then also exports it."""
    reference, (_, _, package) = (ROOT / "docs/reference.md").read_text(encoding="utf-8"), module.partition(".")
    package, _, inner = package.partition(".")
    rows = re.findall(rf"^- `{package}`:(.*(?:\n  .*)*)", reference, re.MULTILINE)
    listed = " ".join(rows) if package not in ("", "stages") else reference
    return bool(re.search(rf"`{inner + '.' * bool(inner)}{name}[`(]", listed)) and hasattr(import_module(module), name)


def test_every_name_that_the_guides_use_is_public():
    texts = [path.read_text(encoding="utf-8") for path in (*PAGES, *(ROOT / "examples").rglob("*.py"))]
    texts += [cell.source for path in (ROOT / "notebooks").glob("*.ipynb") for cell in nbformat.read(path, 4).cells]
    text = "\n".join(texts)
    imports = re.findall(r"from (otfs_torch[\w.]*) import ([\w, ]+)", text)
    used = {(module, name.strip()) for module, names in imports for name in names.split(",")}
    used |= {("otfs_torch", name) for name in re.findall(r"\bot\.(\w+)", text)}
    used |= {("otfs_torch.stages", name) for name in re.findall(r"otfs_torch\.stages\.(\w+)", text)}
    assert len(used) > 30
    assert not [pair for pair in used if not is_public(*pair)]
    assert not is_public("otfs_torch.channel.transmission", "send_random_bits")


@pytest.mark.parametrize("package", ["", ".stages", ".receivers", ".sensing", ".recordings", ".train", ".metrics"])
def test_every_exported_name_is_in_the_reference(package):
    module = import_module(f"otfs_torch{package}")
    assert not [name for name in module.__all__ if not is_public(module.__name__, name)]
