"""What of the Kubernetes backend needs no cluster. The rest is in tests/deploy/cluster."""

import asyncio
import random
import socket
from contextlib import closing
from functools import partial

import kubernetes_validate
import pytest
import yaml

from overlay.swarm import Settings, Swarm
from overlay.swarm.backends.kubernetes.cluster import PERMISSIONS, current_place
from overlay.swarm.backends.kubernetes.job import job_manifest
from overlay.swarm.backends.kubernetes.messages import Provide
from overlay.swarm.backends.kubernetes.multiplexing import Multiplexer, splice
from overlay.swarm.state import State
from overlay.swarm.state_folder import StateFolder
from overlay.system.streams import send_to
from tests.isolation import PROJECT
from tests.swarm.support import Cli, closed_port


def kubeconfig(name, **context):
    return {
        "current-context": name,
        "contexts": [{"name": name, "context": {"cluster": name, **context}}],
        "clusters": [{"name": name, "cluster": {"server": f"https://127.0.0.1:{closed_port()}"}}],
    }


def test_the_role_and_the_job_fit_their_schemas_and_the_role_has_what_is_checked():
    role = yaml.safe_load((PROJECT / "deploy" / "kubernetes" / "swarm-role.yaml").read_text())
    state = State(name="a", tag="0" * 16, entropy="", control_token="", settings=Settings())
    for resource in (role, job_manifest(state, Provide(2, 200, 2), 30)):
        kubernetes_validate.validate(resource, kubernetes_validate.utils.latest_version(), True)
    granted = {
        (*rule["apiGroups"], *rule["resources"]): (*rule["verbs"],) for rule in role["rules"]
    }
    assert granted == PERMISSIONS


def test_the_first_file_with_a_current_context_wins_as_for_kubectl(tmp_path, monkeypatch):
    files = {"empty": None, "lab": kubeconfig("lab", namespace="mine"), "live": kubeconfig("live")}
    for name, document in files.items():
        (tmp_path / name).write_text(yaml.safe_dump(document) if document else "")
    monkeypatch.setenv("KUBECONFIG", ":".join(str(tmp_path / name) for name in ("absent", *files)))
    assert (current_place().context, current_place().namespace) == ("lab", "mine")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "there is no kubeconfig at "),
        ("contexts: []", "has no current context"),
        ("current-context: lab", "does not define its current context 'lab'"),
        ("[not: a mapping", "cannot use the kubeconfig "),
        ("closed", "cannot reach the Kubernetes API server at https://127.0.0.1:"),
    ],
)
def test_a_cluster_that_cannot_be_used_is_named_and_leaves_no_swarm(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "config").write_text(
            yaml.safe_dump(kubeconfig("a")) if text == "closed" else text
        )
    with closing(Cli(tmp_path, env={"KUBECONFIG": "config"})) as cli:
        assert cause in cli.error("swarm", "up", 2, "--backend", "kubernetes")
        assert not list(tmp_path.glob("swarms/*"))


def test_reading_a_swarm_that_has_no_job_yet_starts_no_forwarder(tmp_path):
    """That one would end with the reader, and take the starting swarm along."""
    folder, settings = StateFolder("a", tmp_path), Settings(backend="kubernetes")
    with folder.locked(create=True):
        folder.save(State(name="a", tag="0" * 16, entropy="", control_token="", settings=settings))
    assert Swarm("a", home=tmp_path).logs() == []
    assert [file.name for file in folder.path.iterdir()] == ["state.json"]


@pytest.fixture
async def ends():
    """A multiplexer, the streams that its other end accepts, and the socket between the two."""
    accepted = asyncio.Queue()
    pair = Multiplexer(), Multiplexer(lambda stream, port: accepted.put_nowait((stream, port)))
    links = [await asyncio.open_connection(sock=end) for end in socket.socketpair()]
    tasks = [
        asyncio.create_task(end.run(partial(reader.read, 4001), partial(send_to, writer)))
        for end, (reader, writer) in zip(pair, links, strict=True)
    ]
    yield pair[0], accepted, links[0][1]
    for _, writer in links:
        writer.close()
    await asyncio.gather(*tasks)


async def test_a_stream_that_nobody_reads_holds_up_no_other(ends):
    near, accepted, _ = ends
    data = random.Random(1).randbytes(3_000_000)
    writers = [asyncio.create_task(near.open(port).write(data)) for port in (1, 2)]
    (unread, first_port), (read, second_port) = await accepted.get(), await accepted.get()
    assert (first_port, second_port) == (1, 2)
    assert await read.read_exactly(len(data)) == data and not writers[0].done()
    unread.close()
    with pytest.raises(EOFError):
        await writers[0]


async def test_what_was_written_before_the_end_reaches_the_socket(ends):
    near, accepted, _ = ends
    (reader, writer), inner = [await asyncio.open_connection(sock=s) for s in socket.socketpair()]
    splicing = asyncio.create_task(splice(near.open(1), *inner))
    writer.write(b"request")
    far, _ = await accepted.get()
    await far.write(answer := random.Random(2).randbytes(200_000))
    far.close()
    with closing(writer):
        assert await reader.read() == answer
    await splicing


async def test_every_stream_ends_with_the_connection(ends):
    near, accepted, link = ends
    ours = near.open(1)
    theirs, _ = await accepted.get()
    link.transport.abort()
    for stream in (ours, theirs):
        with pytest.raises(EOFError):
            await stream.read()
