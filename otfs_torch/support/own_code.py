"""A user's own modules: importing them from a folder, and a digest of their source."""

import ast
import hashlib
import importlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

# On a cluster, torch often comes from another environment's folder of packages, by PYTHONPATH or a .pth file.
_INSTALLED = re.compile(rf"^{re.escape(sysconfig.get_path('stdlib'))}|[/\\](site|dist)-packages[/\\]")
# A name with such an ending in a user's source is taken for an input. Text files may as well be that code's own logs.
_DATA_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".safetensors")
_IMPORTED: dict[str, str] = {}  # The digest that each module's file had when it was imported here.
_SCOPES: list[list[str]] = []


def _file_of(name: str) -> Path | None:
    """Of a module that has been imported, if it is a user's own."""
    file = vars(sys.modules[name]).get("__file__") if sys.modules.get(name) else None
    is_own = isinstance(file, str) and file.endswith(".py") and not _INSTALLED.search(file)
    return Path(str(file)).resolve() if is_own and name.partition(".")[0] not in ("otfs_torch", "__main__") else None


def _digest(path: Path | None) -> str:
    if not path or not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _forget_outdated(folder: Path) -> None:
    """Python keeps one module of each name. It may have been edited since, or be that of another folder."""
    here = {path.stem: path for path in folder.glob("*.py")} | {p.parent.name: p for p in folder.glob("*/__init__.py")}
    elsewhere = [name for name, path in here.items() if _file_of(name) not in (None, path.resolve())]
    if elsewhere or any(_digest(_file_of(name)) != digest for name, digest in _IMPORTED.items()):
        for name in (*elsewhere, *_IMPORTED):  # The others may hold values of theirs.
            sys.modules.pop(name, None)
        _IMPORTED.clear()


@contextmanager
def importing_from(folder: str | Path | None = None) -> Iterator[None]:
    """Within this block, modules come from `folder` or the working folder, unless an outer block has chosen."""
    if folder is None and _SCOPES:
        yield
        return
    folders = [str(Path(one).resolve()) for one in (folder or ".", ".")]
    _forget_outdated(Path(folders[0]))
    importlib.invalidate_caches()
    before = set(sys.modules)
    writes_none = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python's cache goes by size and second, and would miss a quick edit.
    sys.path[:0] = folders
    _SCOPES.append(folders)
    try:
        yield
    finally:
        for entry in _SCOPES.pop():
            sys.path.remove(entry)
        sys.dont_write_bytecode = writes_none
        new = {name: _digest(file) for name in sys.modules.keys() - before if (file := _file_of(name))}
        _IMPORTED.update(new)
        if new:  # Their functions may import more when they run, and spawned processes import them again.
            sys.path.extend(entry for entry in dict.fromkeys(folders) if entry not in sys.path)


def _files_named_in(file: Path, root: Path) -> Iterator[Path]:
    """The modules under `root` that a source file may import, and the arrays that it may read."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Constant) and str(node.value).lower().endswith(_DATA_SUFFIXES):
            yield from (Path(str(node.value)), file.parent / str(node.value))
        if isinstance(node, ast.Import | ast.ImportFrom):
            level = getattr(node, "level", 0)
            for alias in node.names:
                parts = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                place = file.parents[level - 1] if level else root
                for part in parts if parts[0] != "otfs_torch" else ():
                    place = place / part
                    yield from (place.with_suffix(".py"), place / "__init__.py")


def _own_texts(settings: object, is_own: bool = False) -> Iterator[str]:
    """Each `_target_` of a user's among some settings, and the texts among its arguments."""
    if isinstance(settings, Mapping):
        is_own |= not str(settings.get("_target_", "otfs_torch.")).startswith("otfs_torch.")
        settings = list(settings.values())
    if isinstance(settings, list):
        for value in settings:
            yield from _own_texts(value, is_own)
    elif is_own and isinstance(settings, str):
        yield settings


def own_digest(settings: Iterable[object], objects: Iterable[object] = ()) -> str:
    """Of the user's files behind each `_target_` in `settings` and the `objects`, and of those that they name."""
    texts = list(_own_texts(list(settings)))
    modules = {text.rsplit(".", depth)[0] for text in texts for depth in (1, 2)}
    modules |= {str(getattr(getattr(one, "func", one), "__module__", "")) for one in objects}
    waiting = [(Path(text), Path()) for text in texts]
    for name in modules:
        if file := _file_of(name):
            waiting.append(
                (file, file.parents[min(name.count(".") + (file.stem == "__init__"), len(file.parents) - 1)])
            )
    found = set[Path]()
    while waiting:
        file, root = waiting.pop()
        if os.path.isfile(file) and file.resolve() not in found:  # noqa: PTH113 (it takes any text)
            found.add(file.resolve())
            waiting += [(named, root) for named in _files_named_in(file, root)] if file.suffix == ".py" else []
    return hashlib.sha256("".join(sorted(map(_digest, found))).encode()).hexdigest()[:16] if found else ""
