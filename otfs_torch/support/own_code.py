"""A user's own modules: importing each from the right folder, and a digest of their source."""

import ast
import hashlib
import importlib
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from torch import nn

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_LIBRARIES = ("otfs_torch", "torch", "__main__")
_DIGEST = "_otfs_torch_digest"  # On a module: of its file when it was imported.
_FOLDERS: list[str] = []


def _file_of(module: object) -> Path | None:
    """Of a module that is not installed."""
    name = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    own = isinstance(name, str) and name.endswith(".py") and not name.startswith(_INSTALLED)
    return Path(str(name)) if own and vars(module)["__name__"].partition(".")[0] not in _LIBRARIES else None


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest() if path.is_file() else ""


class _OwnFirst:
    """Finds a module in `_FOLDERS`, unless one of its name is installed."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        own = None if path or name in _LIBRARIES else PathFinder.find_spec(name, _FOLDERS)
        if own is None or own.origin is None or name in sys.stdlib_module_names:
            return None
        return None if PathFinder.find_spec(name, list(_INSTALLED)) else own


def _is_outdated(name: str, module: ModuleType, file: Path) -> bool:
    """Whether an import would now give other code under this name."""
    stem = Path(*name.split("."))
    places = (Path(folder, place) for folder in _FOLDERS for place in (f"{stem}.py", stem / "__init__.py"))
    if (place := next(filter(Path.is_file, places), None)) is None:
        return False
    return place.resolve() != file.resolve() or vars(module).get(_DIGEST, (now := _digest(file))) != now


def _own_modules() -> dict[str, tuple[ModuleType, Path]]:
    return {name: (module, file) for name, module in list(sys.modules.items()) if (file := _file_of(module))}


@contextmanager
def importing_from(folder: str | Path | None) -> Iterator[None]:
    """Within this block, modules that are not installed come from `folder`, unless an outer block's folder has them.

    One of the same name from elsewhere, or from before its file was edited, is set aside.
    """
    if folder is None or str(folder) in _FOLDERS:
        yield
        return
    _FOLDERS.append(str(folder))
    before, added = _own_modules(), [str(folder)] * (str(folder) not in sys.path)
    stale = {name.partition(".")[0] for name, (module, file) in before.items() if _is_outdated(name, module, file)}
    if stale:  # Whatever was imported here may hold values of theirs.
        stale |= {name.partition(".")[0] for name, (module, _) in before.items() if _DIGEST in vars(module)}
    aside = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in stale}
    # Python's cache goes by size and second, and would miss a quick edit.
    cached, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.meta_path.insert(0, _OwnFirst)
    sys.path += added
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for name, (module, file) in _own_modules().items():
            if module is not before.get(name, [None])[0]:
                vars(module)[_DIGEST] = _digest(file)
        if any(_file_of(module) and _DIGEST not in vars(module) for module in aside.values()):
            sys.modules.update(aside)  # The user imported these, and keeps them.
        sys.path[:], sys.dont_write_bytecode = [entry for entry in sys.path if entry not in added], cached
        sys.meta_path.remove(_OwnFirst)
        _FOLDERS.pop()


def _namespaces(value: object) -> Iterator[dict[str, Any]]:
    """Those of the modules that define a value. They are found through its code, as a name may have been reused."""
    if isinstance(space := getattr(value, "__globals__", None), dict):
        yield space
    elif hasattr(value, "func") and hasattr(value, "keywords"):
        yield from _namespaces(value.func)
    else:
        for kind in (value if isinstance(value, type) else type(value)).__mro__:
            spaces = [item.__globals__ for item in vars(kind).values() if hasattr(item, "__globals__")]
            own = [space for space in spaces if space.get("__name__") == kind.__module__]
            yield own[0] if own else vars(sys.modules.get(kind.__module__, sys))


def _imported_by(file: Path, root: Path) -> Iterator[Path]:
    """The files under `root` that this one imports."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), (getattr(node, "module", None) or "").split(".")
            for alias in node.names:
                place = file.parents[level - 1] if level else root
                for part in filter(None, (*package, *alias.name.split("."))):
                    place = place / part
                    own = level or place.relative_to(root).parts[0] not in _LIBRARIES
                    yield from filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py") if own else ())


def source_digest(objects: Iterable[object]) -> str:
    """Of the user's files that define these objects, and of those beside them that they import. Else empty."""
    waiting, digests = list[tuple[Path, Path]](), dict[Path, str]()
    for space in (space for value in objects for space in _namespaces(value)):
        file, names = Path(space.get("__file__") or ""), str(space.get("__name__")).split(".")
        if file.suffix == ".py" and file.is_file() and names[0] not in (*_LIBRARIES, *sys.stdlib_module_names):
            waiting.append((file, file.parents[min(len(names) - (file.stem != "__init__"), len(file.parents) - 1)]))
    while waiting:
        file, root = waiting.pop()
        if file not in digests:
            digests[file] = _digest(file)
            waiting += [] if str(file).startswith(_INSTALLED) else [(other, root) for other in _imported_by(file, root)]
    return hashlib.sha256("".join(sorted(digests.values())).encode()).hexdigest()[:16] if digests else ""


def own_parts(*roots: object) -> list[object]:
    """The `roots` and all that they hold, however deep: whatever may have been defined by a user."""
    waiting, found = list(roots), dict[int, object]()
    while waiting:
        value = waiting.pop()
        if id(value) in found or value is None or isinstance(value, str | int | float | complex | ModuleType):
            continue
        found[id(value)] = value
        if isinstance(value, Mapping):
            waiting += value.values()
        elif isinstance(value, list | tuple):
            waiting += value
        elif isinstance(value, partial):
            waiting += [*value.args, *value.keywords.values()]
        elif _is_ours_or_theirs(value):
            waiting += getattr(value, "__dict__", {}).values()
    return [value for value in found.values() if _is_ours_or_theirs(value) or isinstance(value, partial)]


def _is_ours_or_theirs(value: object) -> bool:
    """Whether it is a module of torch, a function, or an object of any class but an installed library's."""
    if isinstance(value, nn.Module | FunctionType):
        return True
    name = type(value).__module__
    file = getattr(sys.modules.get(name), "__file__", None)
    is_installed = name == "builtins" or name in sys.stdlib_module_names or (file or "").startswith(_INSTALLED)
    return name.startswith("otfs_torch") or not is_installed
