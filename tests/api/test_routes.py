import asyncio
import json
import time
from base64 import b64decode
from secrets import token_hex
from urllib.parse import quote

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from overlay import Conditions, Limits, PaperTopology, Peer
from overlay.security.handshake import CHALLENGE_PATH
from overlay.swarm.participant import Participant
from overlay.swarm.roles import Cast, Role
from tests.sockets import SECRET, closed_port, echo, is_one_mesh, network, until

NOBODY = "ab" * 16


@pytest.fixture
def call(session):
    async def call(peer, target, method="GET", **options):
        url = URL(f"http://{peer.address}{target}", encoded=True)
        async with session.request(method, url, **options) as response:
            body = await response.read()
        return response, json.loads(body) if response.content_type == "application/json" else body

    return call


async def test_status_and_neighbors(pair, call):
    peer, other = pair
    _, status = await call(peer, "/v1/status")
    assert status.keys() == {
        *("id", "address", "r", "theta", "disc_radius", "in_core", "network", "topology"),
        *(
            "forwarding",
            "ready",
            "settled",
            "size_estimate",
            "neighbors",
            "stats",
            "keys",
            "cut_off",
            "isolated",
            "conditions",
            "app_error",
            "routing_error",
            "shortcuts",
            "stored_bytes",
            "outbound_only",
            "outbound_peers",
        ),
    }
    assert (status["id"], status["address"]) == (peer.id, peer.address)
    assert (status["topology"], status["neighbors"]) == ("resilient", [other.id])
    _, body = await call(peer, "/v1/neighbors")
    assert [(n["id"], n["address"]) for n in body["neighbors"]] == [(other.id, other.address)]


async def test_keys_arrive_byte_for_byte(call):
    async with network(5) as (peer, *_):
        for key in (
            b"",
            b"a b+c&d=e%41#",
            "ключ".encode(),
            bytes(range(256)) * 4,
            b"\xff",
            b"\xfe",
        ):
            owner = (await peer.lookup(key)).peer.id
            for query in (f"key={quote(key)}", f"key_hex={key.hex()}"):
                _, route = await call(peer, f"/v1/lookup?{query}")
                assert route["peer"]["id"] == route["path"][-1] == owner
                assert route["hops"] == len(route["trace"]) - 1


async def test_send_takes_and_gives_raw_bytes(pair, call):
    peer, other = pair
    target = f"/v1/send?peer={other.id}&handler=echo"
    for size in (0, 1 << 20):
        response, reply = await call(peer, target, "POST", data=bytes(size), expect100=True)
        assert reply == bytes(size) and response.headers["X-Content-Type-Options"] == "nosniff"

    async def endless():
        for _ in range(20):
            yield bytes(100_000)

    response, body = await call(peer, target, "POST", data=endless())
    assert (response.status, body["error"]["code"]) == (413, "too_large")


async def test_errors_have_a_status_a_code_and_a_cause(pair, call):
    peer, other = pair
    other.handle("fail", lambda _: 1 / 0)
    other.handle("hang", lambda _: asyncio.sleep(0.5))
    send, find = f"POST /v1/send?peer={other.id}", f"GET /v1/lookup?peer={other.id}"
    for request, status, code, cause in (
        ("GET /v1/lookup", 400, "invalid_input", "exactly one"),
        (f"{find}&key=a", 400, "invalid_input", "exactly one"),
        ("GET /v1/lookup?key=a&key=b", 400, "invalid_input", "twice"),
        ("GET /v1/lookup?key=a&timout=1", 400, "invalid_input", "'timout'"),
        ("GET /v1/lookup?key=a&timeout=0", 400, "invalid_input", "timeout"),
        ("GET /v1/lookup?key=a&r=1&theta=1", 400, "invalid_input", "go with peer"),
        ("GET /v1/lookup?key_hex=abc", 400, "invalid_input", "hexadecimal"),
        ("GET /v1/lookup?peer=bob", 400, "invalid_input", "'bob'"),
        (f"{find}&r=1", 400, "invalid_input", "theta is missing"),
        (f"{find}&r=nan&theta=1", 400, "invalid_input", "finite"),
        (f"{find}&r=999&theta=1", 400, "invalid_input", "999"),
        (f"GET /v1/lookup?key={'k' * 1025}", 413, "too_large", "1024"),
        (f"GET /v1/lookup?peer={NOBODY}", 404, "peer_not_found", NOBODY),
        (send, 400, "invalid_input", "handler is missing"),
        (f"{send}&handler=%3Cb%3E", 404, "no_such_handler", "<b>"),
        (f"{send}&handler=fail", 502, "handler_error", "ZeroDivisionError"),
        (f"{send}&handler=hang&timeout=0.05", 504, "timeout", "0.05"),
        ("PUT /v1/entries?key=a", 400, "invalid_input", "if_version is missing"),
        (f"PUT /v1/entries?key=a&if_version={'0' * 48}", 409, "conflict", "no value"),
        ("GET /v1/announcements?name=a&limit=1.5", 400, "invalid_input", "whole number"),
        (f"GET /v1/messages?topic={'t' * 1025}", 413, "too_large", "topic"),
        ("GET /", 404, "invalid_input", "/openapi.json"),
        ("GET /v1/send", 405, "invalid_input", "POST"),
    ):
        method, target = request.split()
        response, body = await call(peer, target, method)
        assert (response.status, body["error"]["code"]) == (status, code), request
        assert cause in body["error"]["message"], request


async def test_an_overloaded_peer_says_so(call):
    async with Peer(limits=Limits(max_in_flight=1)) as peer:
        release = asyncio.Event()
        peer.handle("hold", lambda _: release.wait())
        held = asyncio.create_task(peer.request(peer.id, "hold"))
        await until(lambda: peer.stats.delivered)
        response, body = await call(peer, "/v1/lookup?key=a")
        assert (response.status, body["error"]["code"]) == (503, "overloaded")
        release.set()
        await asyncio.gather(held, return_exceptions=True)


async def test_a_joining_peer_is_healthy_but_not_ready(call):
    peer = Peer(bootstrap=closed_port())
    starting = asyncio.create_task(peer.start())
    await until(lambda: "not started" not in repr(peer))
    paths = ("/healthz", "/readyz", "/v1/status", "/metrics", "/v1/lookup?key=a")
    assert [(await call(peer, path))[0].status for path in paths] == [200, 503, 200, 200, 503]
    starting.cancel()
    await asyncio.wait([starting])


async def test_with_a_secret_only_the_probes_need_no_token(call):
    async with Peer(secret=SECRET) as peer:
        right = {"Authorization": f"Bearer {peer.api_token}"}
        _, document = await call(peer, "/openapi.json", headers=right)
        for path, operations in document["paths"].items():
            is_probe = path in ("/healthz", "/readyz")
            for method, operation in operations.items():
                assert bool(operation["security"]) != is_probe
                for value in ("", f"Bearer {SECRET}", "Bearer é", f"Basic {peer.api_token}"):
                    response, _ = await call(peer, path, method, headers={"Authorization": value})
                    assert response.status == (200 if is_probe else 401)
                assert (await call(peer, path, method, headers=right))[0].status != 401


@pytest.mark.parametrize(
    ("headers", "on_loopback", "beyond"),
    [
        ({"Host": "localhost:8080"}, 200, 200),
        ({"Host": "[::1]:8080", "Sec-Fetch-Site": "none"}, 200, 200),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 200, 200),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000"}, 403, 403),
        ({"Origin": "https://evil.example"}, 403, 403),
        ({"Origin": "null"}, 403, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403, 403),
        ({"Host": "evil.example", "Origin": "http://evil.example"}, 403, 403),
        ({"Host": "localhost.evil.example"}, 403, 200),
        ({"Host": "seed:7000"}, 403, 200),
    ],
)
async def test_web_pages_are_kept_out(call, headers, on_loopback, beyond):
    for listen, status in (("127.0.0.1:0", on_loopback), ("0.0.0.0:0", beyond)):
        async with Peer(listen, advertise="127.0.0.1", open=True) as peer:
            assert (await call(peer, "/v1/status", headers=headers))[0].status == status


async def test_no_web_page_can_act_as_a_peer(call):
    async with Peer() as peer:
        response, _ = await call(peer, CHALLENGE_PATH, headers={"Origin": f"http://{peer.address}"})
        assert response.status == 403


@pytest.fixture
async def quiet_pair():
    """Without a store, a peer makes no requests of its own accord, so counts are exact."""
    async with network(2, topology=PaperTopology()) as peers:
        yield peers


async def test_peers_in_one_process_have_their_own_metrics(quiet_pair, call):
    async def scrape(peer):
        families = text_string_to_metric_families((await call(peer, "/metrics"))[1].decode())
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    await until(lambda: all(peer.settled for peer in quiet_pair))
    peer, other = quiet_pair
    before = [await scrape(each) for each in quiet_pair]
    for _ in range(3):
        await peer.request(other.record, "echo")
    place = f"r={other.record.r}&theta={other.record.theta}"
    await call(peer, f"/v1/send?peer={other.id}&{place}&handler=none", "POST")
    ours, theirs = [
        {name: value - old.get(name, 0) for name, value in (await scrape(each)).items()}
        for each, old in zip(quiet_pair, before, strict=True)
    ]
    assert before[0]["overlay_links",] == 1
    assert (ours["overlay_originated_total",], theirs["overlay_originated_total",]) == (4, 0)
    assert ours["overlay_latency_seconds_count",] == 3
    assert theirs["overlay_dropped_total", "no_such_handler"] == 1
    assert [theirs["overlay_hops_bucket", le] for le in ("0.0", "1.0", "+Inf")] == [0, 4, 4]


async def test_the_metrics_count_coordination(call):
    async with Peer() as peer, peer.watch("k"), peer.subscribe("t"), peer.announce("s"):
        await peer.compare_and_set("k", b"", None)
        await peer.publish("t", b"")
        lines = (await call(peer, "/metrics"))[1].decode().splitlines()
    ones = "watches subscriptions announcements listings conditional_writes_total published_total"
    assert {f"overlay_{name} 1.0" for name in ones.split()} | {"overlay_trees 2.0"} <= set(lines)


@pytest.fixture
async def testbed_pair():
    async def app(_):
        return {"any": ["result"]}

    options = {"app": app, "conditions": Conditions(delay_s=0.001)}
    peer = Peer(seed=0, **options)
    Participant(Cast(0, Role())).attach_real(peer)
    async with peer, Peer(bootstrap=[peer.address], seed=1, **options) as other:
        other.handle("echo", echo)
        await until(lambda: is_one_mesh([peer, other]))
        yield peer, other


async def test_the_openapi_document_is_true(testbed_pair, call, session):
    peer, other = testbed_pair
    _, document = await call(peer, "/openapi.json")
    address = f"peer={other.id}&r={other.coordinates.r}&theta={other.coordinates.theta}&timeout=5"
    version = (await peer.compare_and_set("b", b"", None)).version
    await peer.put("c", b"\xff")
    await other.put_signed("s", b"\xff")
    _, page = await call(peer, "/v1/signed/entries")
    key, entry = page["entries"][0].values()
    bodies = {("/v1/signed/entries", "put"): b64decode(entry["value"])}
    claim = f"name=a&claim={'0' * 16}&timeout=5"

    def named():
        return f"request_id={token_hex(24)}{time.time_ns() // 1000:016x}&repeat=true"

    examples = {
        ("/v1/locks", "put"): [f"{claim}&ttl=60&wait=true", f"{claim}&token=7"],
        ("/v1/locks", "delete"): [claim],
        ("/v1/locks", "get"): ["name=a&timeout=5"],
        ("/v1/locks/watch", "get"): ["name=a&timeout=5"],
        ("/v1/keys", "get"): ["", "prefix=b&start=62&count=1&timeout=5"],
        ("/v1/signed", "get"): [f"peer={other.id}&name=s&timeout=5"],
        ("/v1/signed", "put"): ["name=s&timeout=5"],
        ("/v1/signed", "delete"): ["name=s&timeout=5"],
        ("/v1/signed/entries", "get"): ["start=00&count=1&timeout=5"],
        ("/v1/signed/entries", "put"): [
            f"key_hex={b64decode(key).hex()}&version={entry['version']}&timeout=5"
        ],
        ("/v1/lookup", "get"): ["key=a", "key_hex=00", address],
        ("/v1/values", "put"): ["key=a&ttl=60&timeout=5", f"key_hex=00&{named()}"],
        ("/v1/values", "get"): ["key=a&timeout=5", "key_hex=00"],
        ("/v1/values", "delete"): [
            "key=a&timeout=5",
            f"key_hex=00&{named()}",
            f"key=b&if_version={version}",
        ],
        ("/v1/entries", "get"): ["key=a&timeout=5", "key=c", "key_hex=00"],
        ("/v1/entries", "put"): [
            "key=a&if_version=none&ttl=9&timeout=5",
            f"key_hex=00&if_version=none&{named()}",
        ],
        ("/v1/watch", "get"): ["key=c&timeout=5", "key_hex=01"],
        ("/v1/announcements", "post"): ["name=a&timeout=5"],
        ("/v1/announcements", "get"): ["name=a&limit=3&timeout=5"],
        ("/v1/messages", "get"): ["topic=a&timeout=5"],
        ("/v1/messages", "post"): ["topic=a&timeout=5"],
        ("/v1/tree", "get"): ["topic=a"],
        ("/v1/forget", "post"): [f"peer={'0' * 32}&timeout=5"],
        ("/v1/send", "post"): [f"{address}&handler=echo"],
    }
    assert document["paths"].keys() >= {
        *("/healthz", "/readyz", "/metrics", "/openapi.json"),
        *("/v1/status", "/v1/neighbors", "/v1/lookup", "/v1/send"),
    }

    async def check_stream(events, path, method, query):
        async with session.request(method, f"http://{peer.address}{path}?{query}") as response:
            assert (response.status, response.content_type) == (200, "text/event-stream")
            if method == "get":
                await other.publish("a", b"\xff")
                data = await anext(line async for line in response.content if b"data:" in line)
                schema = {**events["x-event-data"], "components": document["components"]}
                jsonschema.validate(json.loads(data.removeprefix(b"data:")), schema)

    async def check(operation, path, method, query, outcome):
        if events := operation["responses"][outcome]["content"].get("text/event-stream"):
            return await check_stream(events, path, method, query)
        response, body = await call(
            peer, f"{path}?{query}", method, data=bodies.get((path, method))
        )
        assert (response.status == 200) == (outcome == "200"), (path, query)
        content = operation["responses"][outcome]["content"][response.headers["Content-Type"]]
        if "schema" in content:
            jsonschema.validate(body, {**content["schema"], "components": document["components"]})

    for path, operations in document["paths"].items():
        for method in {"get", "post", "put", "delete"} - operations.keys():
            assert (await call(peer, path, method))[0].status == 405
        for method, operation in operations.items():
            queries = examples.get((path, method), [""])
            used = {pair.split("=")[0] for query in queries for pair in query.split("&") if pair}
            assert used == {parameter["name"] for parameter in operation["parameters"]}
            for query in queries:
                await check(operation, path, method, query, "200")
            await check(operation, path, method, "undocumented=1", "default")
    assert r"\\Z" not in json.dumps(document), "not a JavaScript regular expression"
