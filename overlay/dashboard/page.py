"""Serves the page's files, and the headers that keep it from running or calling anything else."""

import re
from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def add_page(app: web.Application) -> None:
    """Serve the page's files from `app`, and put the headers on its every response."""
    folder = files("overlay.dashboard") / "static"
    headers = {
        "Content-Security-Policy": _policy_for((folder / "index.html").read_text("utf-8")),
        "Cache-Control": "no-store",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(headers)

    app.on_response_prepare.append(add_headers)
    for file in folder.iterdir():
        if kind := _TYPES.get(PurePath(file.name).suffix):
            _add_file(app, "/" + file.name.removesuffix("index.html"), file.read_bytes(), kind)


def _policy_for(html: str) -> str:
    """The page's security policy. Of inline scripts it allows only the page's own, by its hash."""
    (script,) = re.findall("<script>(.*?)</script>", html, re.DOTALL)
    digest = b64encode(sha256(script.encode()).digest()).decode()
    return (
        f"default-src 'none'; script-src 'self' 'sha256-{digest}'; worker-src 'self'; "
        "style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'"
    )


def _add_file(app: web.Application, path: str, body: bytes, kind: str) -> None:
    async def handle(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8")

    app.router.add_get(path, handle)
