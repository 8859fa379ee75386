"""`python -m benchmarks.dashboard [PNG]`: the load on the local swarm, and frame times."""

import json
import shutil
import subprocess
import sys
import time
from statistics import median, quantiles

import psutil
from playwright.sync_api import sync_playwright

from overlay.swarm import Swarm

SPAN_S = 15
_ZOOM_EVERY_FRAME = """async () => {
    const times = [];
    for (let frame = 0, before = await new Promise(requestAnimationFrame); frame < 300; frame++) {
        const deltaY = frame % 100 < 50 ? -10 : 10;
        disc.dispatchEvent(new WheelEvent("wheel", { deltaY, clientX: 700, clientY: 300 }));
        const now = await new Promise(requestAnimationFrame);
        times.push(now - before);
        before = now;
    }
    return times;
}"""


def print_load(when, workers, server):
    def used():
        return [sum(sum(p.cpu_times()[:2]) for p in group) for group in (workers, [server])]

    before = used()
    time.sleep(SPAN_S)
    peers, own = ((now - then) / SPAN_S for now, then in zip(used(), before, strict=True))
    print(f"{when}: the peers use {peers:.1%} of a core, the dashboard {own:.1%}")


def measure(server, workers, picture):
    url = json.loads(server.stdout.readline())["url"]
    print_load("no page", workers, server)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 860})
        began = time.monotonic()
        page.goto(url)
        page.wait_for_selector("#state[data-state=live]", timeout=120_000)
        print(f"{page.inner_text('#totals')} after {time.monotonic() - began:.1f} s")
        print_load("a page open", workers, server)
        times = page.evaluate(_ZOOM_EVERY_FRAME)
        print(f"frames: median {median(times):.1f} ms, p95 {quantiles(times, n=20)[-1]:.1f} ms")
        if picture:
            page.fill("#key", "banana")
            page.click("text=Look up")
            page.click("#route tbody button >> nth=1")
            time.sleep(3)
            page.screenshot(path=picture)


if __name__ == "__main__":
    pids = {member.worker.process.pid for member in Swarm().state().having("running")}
    command = [sys.executable, "-m", "overlay", "dashboard", "--listen", "127.0.0.1:0", "--json"]
    with psutil.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            measure(server, list(map(psutil.Process, pids)), sys.argv[1] if sys.argv[1:] else None)
        finally:
            server.terminate()
