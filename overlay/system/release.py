"""Tells whether two installations of this package would give the same results."""

from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from overlay.core.errors import InvalidInput

DISTRIBUTION = "hyperbolic-overlay"


class Release(NamedTuple):
    version: str
    digest: str
    """Of the source, which a researcher may have changed under the same version."""

    def require_same(self, theirs: "Release", who: str) -> None:
        """Raise `InvalidInput` unless `who` has this release."""
        if theirs.version != self.version:
            raise InvalidInput(f"{who} has overlay {theirs.version}, and this is {self.version}")
        if theirs.digest != self.digest:
            raise InvalidInput(
                f"{who} has another version of overlay: its source differs from this {self.version}"
            )


def this_release() -> Release:
    package, digest = Path(__file__).parents[1], sha256()
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py")):
        digest.update(f"{name}\0{(package / name).read_text(encoding='utf-8')}\0".encode())
    return Release(version(DISTRIBUTION), digest.hexdigest()[:12])
