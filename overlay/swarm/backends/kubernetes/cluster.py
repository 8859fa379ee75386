"""One namespace of a Kubernetes cluster, through the user's kubeconfig."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar

import aiohttp
import msgspec
import yaml
from kubernetes_asyncio import client, config
from msgspec import Struct

from overlay.swarm.backends.kubernetes.job import SWARM_LABEL, Pod
from overlay.swarm.backends.kubernetes.messages import AGENT_PORT
from overlay.swarm.state import SwarmError

T = TypeVar("T")

PERMISSIONS = {
    ("batch", "jobs"): ("create", "patch", "delete"),
    ("", "pods"): ("list", "deletecollection"),
    ("", "pods/portforward"): ("get", "create"),
    ("", "events"): ("list",),
}
"""The verbs for each group and resource, as in deploy/kubernetes/swarm-role.yaml."""

_TIMEOUT_S = 10.0
_DATA_CHANNEL = b"\0"


class Place(Struct, frozen=True):
    """Where a swarm is. It stays there when the user turns to another context."""

    kubeconfig: list[str]
    context: str
    namespace: str
    created_at: float = 0.0
    """When its Job was, in seconds since the epoch."""
    version: Literal[1] = 1


class NotFound(SwarmError):
    pass


class _List(Struct, Generic[T]):
    items: list[T]


class _Message(Struct):
    message: str = ""


def current_place() -> Place:
    """The context that kubectl would use. The client library takes the last file's instead."""
    listed = os.environ.get("KUBECONFIG") or "~/.kube/config"
    paths = [Path(each).expanduser().absolute() for each in listed.split(os.pathsep) if each]
    if not (files := [str(path) for path in paths if path.exists()]):
        raise SwarmError(f"there is no kubeconfig at {listed}; KUBECONFIG can name another")
    with _reading(files):
        documents = [yaml.safe_load(Path(file).read_bytes()) or {} for file in files]
        name = next(filter(None, (each.get("current-context") for each in documents)), None)
        for context in (each for document in documents for each in document.get("contexts") or ()):
            if context["name"] == name:
                return Place(
                    files, context["name"], context["context"].get("namespace") or "default"
                )
    lack = f"does not define its current context {name!r}" if name else "has no current context"
    raise SwarmError(f"{listed} {lack}; choose one: kubectl config use-context")


@contextmanager
def _reading(files: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the library checks little, and runs the user's plug-ins
        cause = " ".join(str(error).split()) or type(error).__name__
        raise SwarmError(f"cannot use the kubeconfig {os.pathsep.join(files)}: {cause}") from None


class Cluster:
    """Any method raises `SwarmError`."""

    def __init__(self, place: Place, log_in: Callable[[], Awaitable[object]], api: Any) -> None:
        self.place = place
        self._log_in = log_in
        self._api = api
        self._jobs, self._core = client.BatchV1Api(api), client.CoreV1Api(api)

    @classmethod
    async def open(cls, place: Place, private_folder: Path) -> Self:
        """The library writes the kubeconfig's keys to files, which go in `private_folder`."""
        settings = client.Configuration()
        settings.connection_pool_maxsize = 0  # no limit, since each pod keeps a connection
        settings.disable_strict_ssl_verification = True  # kubectl takes such certificates too

        async def log_in() -> None:
            files = os.pathsep.join(place.kubeconfig)
            with _reading(place.kubeconfig):
                await config.load_kube_config(
                    files, place.context, settings, temp_file_path=str(private_folder)
                )

        await log_in()
        with _reading(place.kubeconfig):
            return cls(place, log_in, client.ApiClient(settings))

    async def close(self) -> None:
        await self._api.close()

    async def check_permissions(self) -> None:
        """Name every permission that is missing, before anything is made."""
        reviews, namespace = client.AuthorizationV1Api(self._api), self.place.namespace

        async def lacks(group: str, name: str, verb: str) -> str | None:
            resource, _, subresource = name.partition("/")
            asked = {"namespace": namespace, "group": group, "verb": verb}
            asked |= {"resource": resource, "subresource": subresource}
            review = {"spec": {"resourceAttributes": asked}}
            answer = await self._call(reviews.create_self_subject_access_review, review)
            return None if msgspec.json.decode(answer)["status"]["allowed"] else f"{verb} {name}"

        checks = (lacks(*what, verb) for what, verbs in PERMISSIONS.items() for verb in verbs)
        if missing := list(filter(None, await asyncio.gather(*checks))):
            raise SwarmError(
                f"in the namespace {namespace}, the context {self.place.context} lacks the "
                f"permission to {', '.join(missing)}; see deploy/kubernetes/swarm-role.yaml"
            )

    async def create_job(self, manifest: dict[str, Any]) -> None:
        await self._call(self._jobs.create_namespaced_job, self.place.namespace, manifest)

    async def change_job(self, name: str, **spec: int | None) -> int:
        """Set these fields, if any, and return how many pods the Job is to have."""
        job = await self._call(
            self._jobs.patch_namespaced_job, name, self.place.namespace, {"spec": spec}
        )
        return int(msgspec.json.decode(job)["spec"]["parallelism"])

    async def delete_job(self, name: str, tag: str) -> None:
        """Return when no pod of it is left, also on a node that is lost."""
        namespace = self.place.namespace
        with suppress(NotFound):
            await self._call(
                self._jobs.delete_namespaced_job, name, namespace, propagation_policy="Background"
            )
        for _ in range(300):
            if not await self.pods(tag):
                return
            await self._call(
                self._core.delete_collection_namespaced_pod,
                namespace,
                label_selector=f"{SWARM_LABEL}={tag}",
                grace_period_seconds=0,
            )
            await asyncio.sleep(0.2)
        raise SwarmError(f"the pods of the Job {name} do not go away")

    async def pods(self, tag: str) -> list[Pod]:
        listing = await self._call(
            self._core.list_namespaced_pod,
            self.place.namespace,
            label_selector=f"{SWARM_LABEL}={tag}",
        )
        return msgspec.json.decode(listing, type=_List[Pod]).items

    async def warnings(self, name: str) -> list[str]:
        """What the events of a Job or a pod warn of, such as a quota that forbids another pod."""
        listing = await self._call(
            self._core.list_namespaced_event,
            self.place.namespace,
            field_selector=f"involvedObject.name={name},type=Warning",
        )
        return [each.message for each in msgspec.json.decode(listing, type=_List[_Message]).items]

    @asynccontextmanager
    async def port_forward(
        self, pod: str
    ) -> AsyncIterator[tuple[Callable[[], Awaitable[bytes]], Callable[[bytes], Awaitable[object]]]]:
        """A connection to the pod's agent: what receives from it, and what sends to it."""
        settings, headers = self._api.configuration, dict[str, str]()
        await self._api.update_params_for_auth(headers, [], ["BearerToken"])
        path = f"/api/v1/namespaces/{self.place.namespace}/pods/{pod}/portforward"
        with self._explained():
            async with asyncio.timeout(_TIMEOUT_S):
                # The library's own WebSocket client ignores the proxy and the server's name.
                link = await self._api.rest_client.pool_manager.ws_connect(
                    f"{settings.host}{path}?ports={AGENT_PORT}",
                    protocols=["v4.channel.k8s.io"],
                    headers=headers,
                    proxy=settings.proxy,
                    server_hostname=settings.tls_server_name,
                    timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
                    max_msg_size=0,
                )
        is_announced = set[bytes]()

        async def receive() -> bytes:
            """A message begins with its channel, and each channel's first holds only the port."""
            while (message := await link.receive()).type == aiohttp.WSMsgType.BINARY:
                channel, data = message.data[:1], message.data[1:]
                if channel not in is_announced:
                    is_announced.add(channel)
                elif channel != _DATA_CHANNEL:
                    break
                elif data:
                    return bytes(data)
            return b""

        try:
            yield receive, lambda data: link.send_bytes(_DATA_CHANNEL + data)
        finally:
            await link.close()

    async def _call(
        self, method: Callable[..., Any], *arguments: object, **options: object
    ) -> bytes:
        """The body of the answer. The library's models would take ten times as long to build."""
        for may_log_in in (True, False):
            with self._explained():
                async with asyncio.timeout(_TIMEOUT_S):
                    response = await method(*arguments, **options, _preload_content=False)
                    body: bytes = await response.read()
            if response.ok:
                return body
            if response.status == 401 and may_log_in:  # the token has expired
                await self._log_in()
            else:
                break
        try:
            cause = msgspec.json.decode(body, type=_Message).message
        except msgspec.DecodeError:
            cause = f"HTTP {response.status}"
        raise (NotFound if response.status == 404 else SwarmError)(f"Kubernetes refuses: {cause}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        server = f"the Kubernetes API server at {self._api.configuration.host}"
        try:
            yield
        except TimeoutError:
            raise SwarmError(f"{server} did not answer within {_TIMEOUT_S:g} s") from None
        except aiohttp.WSServerHandshakeError as error:
            raise SwarmError(f"{server} refuses a port-forward: HTTP {error.status}") from None
        except (aiohttp.ClientError, OSError) as error:
            raise SwarmError(f"cannot reach {server}: {error}") from None
