"""Loads the files that users bring: apps, strategies and topologies."""

import sys
import traceback
from collections.abc import Callable
from functools import lru_cache
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from inspect import signature
from pathlib import Path
from types import CodeType, ModuleType

from overlay.core.errors import OverlayError, describe

_PACKAGE = Path(__file__).parents[1]


def import_root(path: Path) -> Path:
    """The folder from which a file imports its own modules: its own, or that of its package."""
    return next(folder for folder in path.parents if not (folder / "__init__.py").exists())


def load_module(path: Path, kind: str, failure: type[OverlayError]) -> ModuleType:
    """Run the file afresh, so that peers in one process do not share its global variables.

    `kind` says what it is, such as "app". A note on the `failure` holds the traceback.
    """
    root = import_root(path)
    if str(root) not in sys.path:
        sys.path.insert(0, str(root))
    package = path.parent.relative_to(root).parts
    name = ".".join([*package, f"overlay_{kind}_{path.stem.replace('.', '_')}"])
    spec = spec_from_loader(name, SourceFileLoader(name, str(path)))
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    try:
        exec(_compiled(path.read_bytes(), str(path)), vars(module))
    except (Exception, SystemExit) as error:
        raise with_traceback(failure, f"the {kind} {path} failed to import", error) from None
    return module


def with_traceback(failure: type[OverlayError], what: str, cause: BaseException) -> OverlayError:
    """An error that names its cause, with a note of where in the user's code that was raised."""
    error = failure(f"{what}: {summary(cause)}")
    error.add_note(_traceback_of(cause))
    return error


def summary(error: BaseException) -> str:
    return describe(error)[:2000]


def takes(function: Callable[..., object], count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # It is compiled, and does not say.
        pass
    return True


@lru_cache(maxsize=8)
def _compiled(source: bytes, name: str) -> CodeType:
    return compile(source, name, "exec", dont_inherit=True)


def _traceback_of(error: BaseException) -> str:
    frames = error.__traceback__
    while frames is not None and Path(frames.tb_frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
