"""The released versions, installed from this checkout's git history without a network."""

import hashlib
import os
import shutil
import subprocess
import sys

import pytest

from tests.isolation import CALLER_ENVIRONMENT, PROJECT

RELEASES = {
    "0.1.0": "f014c830ff7a3af7edd6d1a48bc4efc12eef3e1a",
    "0.2.0": "4d67cbb446ae70876d258659f8e5ba3dc2d855de",
}
"""The commit of each version. A release adds a line here."""


def require_history(commit, checkout=PROJECT):
    """Skip if the commit is not at hand. A CI job that has a clone must fetch it instead."""
    is_clone = (checkout / ".git").exists()
    if not is_clone:
        pytest.skip(f"the release {commit[:7]} comes from git history, and this is no git checkout")
    if not shutil.which("git"):
        reason = f"the release {commit[:7]} comes from git history: install git"
    elif (found := _git("cat-file", "-e", f"{commit}^{{tree}}", checkout=checkout)).returncode:
        said = found.stderr.decode(errors="replace").strip()
        reason = f"this clone lacks the release {commit[:7]} ({said}): run git fetch --unshallow"
    else:
        return
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def install(commit, folder):
    """Install the commit below `folder`, and return the path to import it from."""
    require_history(commit)
    archive, target = folder / "source.tar", folder / "installed"
    _git("archive", "--prefix=source/", f"--output={archive}", commit).check_returncode()
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run([*pip, *offline, "--target", target, archive], check=True)
    _assert_is_the_commit(target, commit)
    return target


def _assert_is_the_commit(target, commit):
    listing = _git("ls-tree", "-r", commit, "overlay").stdout.decode()
    committed = {path: digest for *_, digest, path in map(str.split, listing.splitlines())}
    installed = {
        file.relative_to(target).as_posix(): _blob_id(file.read_bytes())
        for file in (target / "overlay").rglob("*")
        if file.is_file() and file.suffix != ".pyc"
    }
    assert installed == committed != {}


def _blob_id(content):
    return hashlib.sha1(b"blob %d\0%s" % (len(content), content)).hexdigest()


def _git(*arguments, checkout=PROJECT):
    # The caller's settings say which checkouts git trusts. A hook's GIT_DIR would name another.
    environment = {
        name: value
        for name, value in CALLER_ENVIRONMENT.items()
        if name.startswith("GIT_CONFIG") or not name.startswith("GIT_")
    }
    return subprocess.run(
        ["git", "-c", "core.autocrlf=false", *arguments],
        cwd=checkout,
        env=environment | {"GIT_NO_LAZY_FETCH": "1"},
        capture_output=True,
    )
