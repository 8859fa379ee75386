"""A dashboard in its own process, and its page in a real browser."""

import json
import select
import urllib.error
import urllib.request
from math import cos, sin

from overlay.core.geometry import Coordinates
from overlay.model import geodesic
from tests.swarm.support import eventually

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_PIXEL = "([x, y]) => [...disc.getContext('2d').getImageData(x, y, 1, 1).data]"
_HOME_CAMERA = """async () => {
    const camera = new (await import("./camera.js")).Camera();
    [camera.width, camera.height] = [disc.clientWidth, disc.clientHeight];
    return [camera.x, camera.y, camera.scale];
}"""


class Dashboard:
    def __init__(self, url, process=None):
        self.process = process
        self.url = url
        self.base, _, self.token = url.partition("#token=")

    @classmethod
    def start(cls, cli, *arguments, listen="127.0.0.1:0", **options):
        process = cli.start("dashboard", "--listen", listen, "--json", *arguments, **options)
        assert select.select([process.stdout], [], [], 60)[0], "the dashboard gave no address"
        line = process.stdout.readline()
        assert line, process.stderr.read()
        return cls(json.loads(line)["url"], process)

    def fetch(self, path, body=None, *, token=None, headers=None):
        """The status, headers and body of a response."""
        headers = {**({"Authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        request = urllib.request.Request(self.base + path, data, headers)
        try:
            response = _DIRECT.open(request, timeout=60)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            return response.status, response.headers, response.read()

    def call(self, path, body=None, **options):
        status, _, data = self.fetch(f"api/{path}", body, **{"token": self.token, **options})
        return status, json.loads(data)

    def view(self):
        status, view = self.call("view")
        assert status == 200, view
        return view

    def conditions(self):
        return {peer["id"]: peer["condition"] for peer in self.view()["disc"]["peers"]}

    def await_running(self, ids):
        eventually(lambda: self.conditions() == dict.fromkeys(ids, "running"))

    def await_picture_of(self, swarm):
        """The swarm at a moment when it is at rest and the view has exactly its links."""

        def shown():
            survey = swarm.wait_until_ready()
            return survey if links_of(self.view()["disc"]) == true_links(survey) else None

        return eventually(shown)


def links_of(disc):
    ids = [peer["id"] for peer in disc["peers"]]
    return {frozenset((ids[a], ids[b])) for a, b in disc["links"]}


def true_links(survey):
    return {frozenset((id, other)) for id, others in survey.links.items() for other in others}


class Screen:
    """Where things ought to be on the page's canvas before any zoom, and what is there.

    It keeps no radius, and nor should a test: a swarm that is ready may still move a peer, and
    with it the rim, when heartbeats have spread its estimate of its size.
    """

    def __init__(self, page, dashboard):
        self._page = page
        self._dashboard = dashboard
        self._x, self._y, self._scale = page.evaluate(_HOME_CAMERA)

    def rim(self):
        return self._dashboard.view()["disc"]["rim"]

    def peer(self, id):
        (dot,) = (dot for dot in self._dashboard.view()["disc"]["peers"] if dot["id"] == id)
        return Coordinates(dot["r"], dot["theta"])

    def place(self, point):
        radius = point.r / self.rim() * self._scale
        return self._x + radius * cos(point.theta), self._y - radius * sin(point.theta)

    def click(self, peer):
        self._page.click("#disc", position=dict(zip("xy", self.place(peer), strict=True)))

    def colour_at(self, point):
        """None where nothing solid is drawn."""
        *colour, alpha = self._page.evaluate(_PIXEL, self.place(point))
        return "#" + bytes(colour).hex() if alpha == 255 else None

    def colours_between(self, a, b):
        """Along the middle of the geodesic, since routes share the ends of theirs."""
        r, theta = geodesic(Coordinates(a.r, a.theta), Coordinates(b.r, b.theta), 41)
        return [self.colour_at(Coordinates(*p)) for p in zip(r[12:29], theta[12:29], strict=True)]

    def colour(self, name):
        return self._page.evaluate(
            "name => getComputedStyle(document.body).getPropertyValue(name)", f"--{name}"
        )
