"""Puts results into their folder whole or not at all, in place of any earlier ones."""

import os
import re
import secrets
import shutil
import signal
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from overlay.core.errors import StorageError
from overlay.experiment.inputs import RESULT_FILES
from overlay.system.files import reason

DRAFT_PREFIX = ".unfinished-"
CHARTS = "charts"
CHART_MARK = "overlay-chart"
"""The class of each chart's SVG, which tells it from a file of the user's."""
_RUN_FOLDER = re.compile(r"seed--?\d+")
_ARM_FOLDER = re.compile(r"\d+-[\w.-]*")


class _Manifest(msgspec.Struct):
    inputs: list[str] | None = None


@contextmanager
def drafted(
    folder: Path, *, replacing: bool = True, sources: Collection[Path] = ()
) -> Iterator[Path]:
    """Gives an empty folder, whose files move to `folder` if the block ends well.

    If `replacing`, earlier results there go first. Other files stay, and so do the `sources`, which
    are the originals of the inputs. Raises `StorageError`.
    """
    # Within the nearest folder that exists, which is on the right file system.
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    draft = nearest / f"{DRAFT_PREFIX}{secrets.token_hex(4)}"
    try:
        draft.mkdir()
        yield draft
        with _signals_held():
            if not replacing:  # Another shard may be doing the same.
                folder.mkdir(parents=True, exist_ok=True)
            if folder.exists():
                originals = {source.resolve() for source in sources}
                if replacing:
                    _remove_results(folder, originals | {draft.resolve()})
                _move_files(draft, folder, originals)
            else:
                folder.parent.mkdir(parents=True, exist_ok=True)
                draft.rename(folder)
    except OSError as error:
        raise StorageError(f"cannot write the results to {folder}: {reason(error)}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move_files(draft: Path, folder: Path, originals: Collection[Path]) -> None:
    """Move a draft's files into the folder.

    The summary comes last, so a folder that has one is whole even after a crash.
    """
    files = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
    for file in sorted(files, key=lambda file: file.name == "summary.json"):
        if (folder / file).resolve() not in originals:
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            os.replace(draft / file, folder / file)


def _remove_results(folder: Path, spared: Collection[Path], *, is_in_sweep: bool = False) -> None:
    """Remove what a run or a sweep has written there, by this release or an earlier one."""
    manifests = [file for name in ("run.json", "sweep.json") if (file := folder / name).exists()]
    files = []
    if manifests or (folder / "runs.csv").exists():
        files = [folder / name for name in ("summary.json", *RESULT_FILES)]
        for picture in (folder / CHARTS).glob("*.svg"):
            if CHART_MARK.encode() in picture.read_bytes():
                files += picture, picture.with_suffix(".csv")
    for manifest in manifests:
        with suppress(msgspec.DecodeError):
            inputs = msgspec.json.decode(manifest.read_bytes(), type=_Manifest).inputs
            if inputs is not None:
                files += (folder / name for name in inputs)
            elif is_in_sweep:
                files += folder.glob("*.py")  # format 1 does not list its copy of the app
    for file in files:
        is_within = file.resolve().is_relative_to(folder.resolve())
        if is_within and file.is_file() and file.resolve() not in spared:
            file.unlink()
            _remove_empty(file.parent, folder)
    for run in _run_folders(folder):
        _remove_results(run, spared, is_in_sweep=True)
        _remove_empty(run, folder)
    for draft in folder.glob(f"{DRAFT_PREFIX}*"):
        if draft.resolve() not in spared:
            shutil.rmtree(draft, ignore_errors=True)


def _run_folders(folder: Path) -> Iterator[Path]:
    for child in list(folder.iterdir()):
        if child.is_dir() and not child.is_symlink():
            if _RUN_FOLDER.fullmatch(child.name):
                yield child
            elif _ARM_FOLDER.fullmatch(child.name):
                yield from _run_folders(child)


def _remove_empty(folder: Path, top: Path) -> None:
    """Remove the folder and those above it, up to `top`, as far as they are empty."""
    with suppress(OSError):
        while folder != top and folder.is_relative_to(top):
            folder.rmdir()
            folder = folder.parent


@contextmanager
def _signals_held() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM take effect only after the block."""
    held: list[int] = []
    handlers = {}
    with suppress(ValueError):  # another thread is never interrupted
        for number in (signal.SIGINT, signal.SIGTERM):
            handlers[number] = signal.signal(number, lambda caught, _: held.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
