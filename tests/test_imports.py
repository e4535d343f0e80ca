"""A package imports only from those before it in the manual's list."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = re.findall(r"^  (\w+)(?:/|\.py) ", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
ORDER = [*PACKAGES[: PACKAGES.index("commands")], "train", "commands", "cli", "__main__"]


@pytest.mark.slow
def test_imports_go_one_way():
    for path in [*(ROOT / "otfs_torch").rglob("*.py"), *(ROOT / "train").glob("*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        own = parts[parts[0] == "otfs_torch"]
        modules = (node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        used = {module.split(".")[1] for module in modules if module.startswith("otfs_torch.")} - {own}
        if own == "reference":
            assert not used, path
        elif own != "__init__":
            assert all(ORDER.index(name) < ORDER.index(own) for name in used), path


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "otfs_torch").rglob("[!_]*.py")}
    needs = {
        name: {node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)}
        for name, path in files.items()
    }
    order = list(TopologicalSorter(needs).static_order())  # It raises an error that names the circle.
    assert order.index("otfs_torch.receivers.loop.receiver") < order.index("otfs_torch.receivers.stored.loading")
