"""For the tests that `make test-cluster` runs, on a client that reaches only the API server."""

import asyncio
import json
import os
import secrets
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import yaml

from tests.isolation import PROJECT
from tests.swarm.support import Cli

IMAGE = "hyperbolic-overlay:test"
MANIFESTS = PROJECT / "deploy" / "kubernetes"


def cluster_script(*arguments):
    subprocess.run([os.environ["K8S_SCRIPT"], *arguments], check=True)


class Namespace:
    """It admits only pods of the strictest Pod Security Standard."""

    def __init__(self):
        self.name = f"test-{secrets.token_hex(3)}"
        self.kubectl("create", "namespace", self.name)
        self.kubectl("label", "ns", self.name, "pod-security.kubernetes.io/enforce=restricted")
        self.kubectl("wait", "--for=create", "serviceaccount/default")

    def command(self, *arguments):
        return ["kubectl", "--namespace", self.name, *arguments]

    def kubectl(self, *arguments, input=None):
        result = subprocess.run(
            self.command(*arguments), input=input, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    def items(self, kinds):
        return json.loads(self.kubectl("get", kinds, "--output", "json"))["items"]

    def evict(self, pod):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/{self.name}/pods/{pod}/eviction"
        self.kubectl("create", "--raw", path, "--filename", "-", input=json.dumps(eviction))

    def close(self):
        self.kubectl("delete", "namespace", self.name, "--wait=false")

    @contextmanager
    def user(self, home):
        """`overlay`, for someone who has the shipped Role here and nothing else."""
        self.kubectl("apply", "--filename", MANIFESTS / "swarm-role.yaml")
        self.kubectl("create", "serviceaccount", "user")
        account = f"--serviceaccount={self.name}:user"
        self.kubectl("create", "rolebinding", "user", "--role=overlay-swarm", account)
        config = yaml.safe_load(Path(os.environ["KUBECONFIG"]).read_text())
        config["users"][0]["user"] = {"token": self.kubectl("create", "token", "user").strip()}
        config["contexts"][0]["context"]["namespace"] = self.name
        (home / "kubeconfig").write_text(yaml.safe_dump(config))
        with closing(Cli(home, env={"KUBECONFIG": "kubeconfig", "OVERLAY_IMAGE": IMAGE})) as cli:
            yield cli


class DistantApiServer:
    """Puts a relay that delays each way between a kubeconfig and its API server."""

    def __init__(self, kubeconfig, delay_s):
        config = yaml.safe_load(kubeconfig.read_text())
        cluster = config["clusters"][0]["cluster"]
        self._target = cluster["server"].removeprefix("https://").split(":")
        self._delay_s, self._writers = delay_s, set()
        self._loop = asyncio.new_event_loop()
        listening = asyncio.start_server(self._relay, "127.0.0.1", 0)
        self._server = self._loop.run_until_complete(listening)
        cluster["server"] = f"https://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        cluster["tls-server-name"] = self._target[0]
        kubeconfig.write_text(yaml.safe_dump(config))
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def break_connections(self):
        self._loop.call_soon_threadsafe(lambda: [w.transport.abort() for w in list(self._writers)])

    async def _relay(self, reader, writer):
        their_reader, their_writer = await asyncio.open_connection(*self._target)
        await asyncio.gather(self._copy(reader, their_writer), self._copy(their_reader, writer))

    async def _copy(self, reader, writer):
        line = asyncio.Queue()

        async def deliver():
            with closing(writer), suppress(OSError):
                while (item := await line.get())[1]:
                    await asyncio.sleep(item[0] - time.monotonic())
                    writer.write(item[1])

        self._writers.add(writer)
        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                line.put_nowait((time.monotonic() + self._delay_s, data))
        line.put_nowait((0, b""))
        await delivering
        self._writers.discard(writer)
