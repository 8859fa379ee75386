"""The libraries that only an extra installs."""

from importlib.util import find_spec

from overlay.core.errors import OverlayError


class MissingExtra(OverlayError, ImportError):
    """A feature needs a library that is not installed."""


def require(library: str, feature: str, extra: str = "lab") -> None:
    if find_spec(library) is None:
        raise MissingExtra(f"{feature} needs {library}: pip install 'hyperbolic-overlay[{extra}]'")
