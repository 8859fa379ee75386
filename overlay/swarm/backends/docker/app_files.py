"""The files of an app that its containers need."""

from pathlib import Path


def app_files(app: Path) -> tuple[Path, str]:
    """The folder that the app imports from, and the app's path within it."""
    from overlay.app import import_root  # it imports asyncio, which most commands spare

    root = import_root(app)
    return root, app.relative_to(root).as_posix()


def copy_app(app: Path, target: Path) -> None:
    """The app, and the modules and packages beside it, readable by the container's user."""
    root, _ = app_files(app)
    packages = [marker.parent for marker in root.glob("*/__init__.py")]
    for file in [app, *root.glob("*.py"), *(f for each in packages for f in each.rglob("*.py"))]:
        copy = target / file.relative_to(root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(file.read_bytes())
    for path in [target, *target.rglob("*")]:
        path.chmod(0o755)
