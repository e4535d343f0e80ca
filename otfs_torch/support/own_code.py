"""A user's own modules: importing each from the right folder, and a digest of their source."""

import ast
import hashlib
import importlib
import os
import site
import sys
import sysconfig
import traceback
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
# A name with such an ending in a user's source is taken for an input. Text files may as well be that code's own logs.
_DATA_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".safetensors")
_FOLDERS: list[str] = []
_USED: dict[str, None] = {}  # The folders that modules have been imported from.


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


class _BesideImporter:
    """The last resort for an `import` within a user's function, which runs long after its module was loaded."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
        importer = next((file for file in files if "importlib" not in file), "")
        folders = [folder for folder in reversed(_USED) if Path(importer).is_relative_to(folder)]
        return None if path or importer.startswith(_INSTALLED) else PathFinder.find_spec(name, folders)


@contextmanager
def own_folders_on_path() -> Iterator[None]:
    """For processes that are spawned within this block, and have to import the user's modules again."""
    added = [folder for folder in reversed(_USED) if folder not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in added]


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
    before = _own_modules()
    added = [str(folder)] if str(folder) not in sys.path else []
    stale = {name.partition(".")[0] for name, (module, file) in before.items() if _is_outdated(name, module, file)}
    if stale:  # Whatever was imported here may hold values of theirs.
        stale |= {name.partition(".")[0] for name, (module, _) in before.items() if _DIGEST in vars(module)}
    aside = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in stale}
    # Python's cache goes by size and second, and would miss a quick edit.
    cached = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    sys.meta_path.insert(0, _OwnFirst)
    sys.path += added
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for name, (module, file) in _own_modules().items():
            if module is not before.get(name, [None])[0]:
                vars(module)[_DIGEST] = _digest(file)
                _USED[str(Path(folder).absolute())] = None
        if _USED and _BesideImporter not in sys.meta_path:
            sys.meta_path.append(_BesideImporter)
        if any(_file_of(module) and _DIGEST not in vars(module) for module in aside.values()):
            sys.modules.update(aside)  # The user imported these, and keeps them.
        sys.path[:] = [entry for entry in sys.path if entry not in added]
        sys.dont_write_bytecode = cached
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
            level = getattr(node, "level", 0)
            package = (getattr(node, "module", None) or "").split(".")
            for alias in node.names:
                place = file.parents[level - 1] if level else root
                for part in filter(None, (*package, *alias.name.split("."))):
                    place = place / part
                    own = level or place.relative_to(root).parts[0] not in _LIBRARIES
                    yield from filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py") if own else ())


def _source_files(objects: Iterable[object]) -> list[Path]:
    """The user's files that define these objects, and those beside them that they import."""
    waiting = list[tuple[Path, Path]]()
    found = list[Path]()
    for space in (space for value in objects for space in _namespaces(value)):
        file = Path(space.get("__file__") or "")
        names = str(space.get("__name__")).split(".")
        if file.suffix == ".py" and file.is_file() and names[0] not in (*_LIBRARIES, *sys.stdlib_module_names):
            waiting.append((file, file.parents[min(len(names) - (file.stem != "__init__"), len(file.parents) - 1)]))
    while waiting:
        file, root = waiting.pop()
        if file not in found:
            found.append(file)
            waiting += [] if str(file).startswith(_INSTALLED) else [(other, root) for other in _imported_by(file, root)]
    return found


def _combined(digests: Iterable[str]) -> str:
    joined = "".join(sorted(digests))
    return hashlib.sha256(joined.encode()).hexdigest()[:16] if joined else ""


def source_digest(objects: Iterable[object]) -> str:
    """Of the user's source files behind these objects alone, as release 0.4 took it. Empty if there are none."""
    return _combined(map(_digest, _source_files(objects)))


def _named_in_source(file: Path) -> Iterator[Path]:
    constants = (node.value for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Constant))
    for name in constants:
        if isinstance(name, str) and name.lower().endswith(_DATA_SUFFIXES):
            yield from (Path(name), file.parent / name)


def _named_in_settings(settings: object, is_own: bool = False) -> Iterator[Path]:
    if isinstance(settings, Mapping):
        is_own |= not str(settings.get("_target_", "otfs_torch.")).startswith("otfs_torch.")
        settings = list(settings.values())
    if isinstance(settings, list):
        for value in settings:
            yield from _named_in_settings(value, is_own)
    elif is_own and isinstance(settings, str):
        yield Path(settings)


def own_digest(roots: Iterable[object], settings: Iterable[object] = ()) -> str:
    """Of all code of a user's that the `roots` hold, and of the data files that it names or is given in `settings`."""
    sources = _source_files(_own_parts(*roots))
    named = [name for file in sources if not str(file).startswith(_INSTALLED) for name in _named_in_source(file)]
    named += _named_in_settings(list(settings))
    data = {path.resolve() for path in named if os.path.isfile(path)}  # noqa: PTH113 (it takes any text)
    return _combined([*map(_digest, sources), *map(_data_digest, data)])


def _data_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _own_parts(*roots: object) -> list[object]:
    """The `roots` and all that they hold, however deep: whatever may have been defined by a user."""
    waiting = list(roots)
    found = dict[int, object]()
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
