"""The files that an app needs, so that it can be copied into a container or a folder of results."""

import ast
import os
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath

from overlay.app import import_root

_IMPORTS_BY_NAME = {"import_module", "__import__"}


def modules_beside(app: Path) -> list[Path]:
    """Every module that the app could import from its folder, and from the packages in that."""
    root = import_root(app)
    packages = [marker.parent for marker in root.glob("*/__init__.py")]
    return [*root.glob("*.py"), *(file for each in packages for file in each.rglob("*.py"))]


def files_of(app: Path) -> list[Path]:
    """The app, the modules beside it that it imports, and the files whose names these spell out.

    They are found by reading the code, so it does not matter which lines a run reaches.
    """
    root = import_root(app)
    # Beside an installed app lie all installed packages, which are no part of it.
    is_installed = root in {Path(sysconfig.get_path(name)) for name in ("purelib", "platlib")}
    own = root / app.relative_to(root).parts[0] if is_installed else root
    found, waiting = set[Path](), [app]
    while waiting:
        file = waiting.pop()
        if file in found or not (os.path.isfile(file) and file.is_relative_to(own)):
            continue
        found.add(file)
        if file == app or file.suffix == ".py":
            waiting += (folder / "__init__.py" for folder in file.parents)
            with suppress(OSError, SyntaxError, ValueError, RecursionError):
                waiting += _mentioned(file, root, app)
    return sorted(found)


def _mentioned(module: Path, root: Path, app: Path) -> Iterator[Path]:
    """Paths that the module may refer to. Most do not exist."""
    texts = set[str]()
    for node in ast.walk(ast.parse(module.read_bytes())):
        match node:
            case ast.Import():
                for alias in node.names:
                    yield from _module_files(root, alias.name)
            case ast.ImportFrom():
                base = module.parents[min(node.level, len(module.parents)) - 1]
                for alias in node.names:
                    name = f"{node.module or ''}.{alias.name}"
                    yield from _module_files(base if node.level else root, name)
            case ast.Name(id=name) | ast.Attribute(attr=name) if name in _IMPORTS_BY_NAME:
                yield from modules_beside(app)
            case ast.Constant(value=str(text)) if _is_downward(text):
                texts.add(text)
    for base in {module.parent, root}:
        for folder in [base, *filter(os.path.isdir, (base / text for text in texts))]:
            yield from (folder / text for text in texts)


def _module_files(base: Path, name: str) -> Iterator[Path]:
    parts = list(filter(None, name.split(".")))
    if parts[:1] != ["overlay"]:
        for part in parts:
            base /= part
            yield from (base.with_suffix(".py"), base / "__init__.py")


def _is_downward(text: str) -> bool:
    """Whether it could name something below a folder. Hidden files are left out."""
    path = PurePath(text)
    is_hidden = any(part.startswith(".") for part in path.parts)
    return bool(path.parts) and text.isprintable() and not (path.is_absolute() or is_hidden)
