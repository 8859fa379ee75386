"""A small peer that follows docs/reference/wire-protocol.md and handshake.md, and nothing else.

It must import nothing of `overlay`. It joins a network so small that all are neighbours, makes
requests, and serves as a replica. It accepts no connections and coordinates no keys.
"""

import asyncio
import hmac
import os
import random
import time
from contextlib import closing, suppress
from functools import reduce
from hashlib import sha256
from http.client import HTTPConnection
from itertools import count
from math import tau
from operator import xor

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgpack import packb, unpackb
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

FORWARD, REPLY, PING, PONG, ASK_RING, TELL_RING, GOODBYE = 1, 2, 3, 4, 8, 9, 11
DISC_RADIUS = 8.0
TIMEOUT_MS = 20_000


class RemoteFailure(Exception):
    """Its arguments are the error's code and text."""


def position_of_key(key):
    return int.from_bytes(sha256(key).digest()[:8])


def angle_of(position):
    return tau * (position / 2**64)


def rank(stamp):
    return stamp[:3] if stamp else []


class Handshake:
    """The client's side of one exchange."""

    def __init__(self, private_key, secret, purpose, challenge):
        version, network, topology, has_secret, *self._theirs = unpackb(challenge)[:6]
        assert (version, has_secret) == (1, secret is not None)
        self._private_key = private_key
        self._ours = [private_key.public_key().public_bytes_raw(), os.urandom(32)]
        self._context = [purpose, network, topology]
        label = b"overlay 1\0admission\0" + network.encode()
        self._admission_key = secret and hmac.digest(secret.encode(), label, "sha256")

    def prove(self, record):
        body = packb(record)
        transcript = self._transcript("client", self._ours, self._theirs, body)
        signature = self._private_key.sign(transcript)
        return packb(["proof", *self._ours, signature, self._mac(transcript), body])

    def verify(self, answer):
        kind, *fields = unpackb(answer)
        if kind == "refusal":
            raise RemoteFailure(*fields)
        signature, mac, body = fields[2:5]
        transcript = self._transcript("server", self._theirs, self._ours, body)
        assert mac == self._mac(transcript)
        Ed25519PublicKey.from_public_bytes(self._theirs[0]).verify(signature, transcript)
        return unpackb(body)

    def _transcript(self, role, prover, verifier, body):
        head = ["overlay handshake", 1, role, *self._context]
        return packb([*head, *prover, *verifier, sha256(body).digest()])

    def _mac(self, transcript):
        return self._admission_key and hmac.digest(self._admission_key, transcript, "sha256")


class IndependentPeer:
    def __init__(self, address, secret=None):
        self._private_key = Ed25519PrivateKey.generate()
        self._secret = secret
        self.id = sha256(self._private_key.public_key().public_bytes_raw()).hexdigest()[:32]
        self.record = [self.id, address, DISC_RADIUS, angle_of(int(self.id[:16], 16)), DISC_RADIUS]
        self.entries = {}
        """By key: its stamp and its value."""
        self.history = []
        self._links = {}
        self._readers = []
        self._replies = {}
        self._serials = count(random.getrandbits(29) << 32)

    async def join(self, bootstrap):
        while (report := await asyncio.to_thread(self._walk, bootstrap))[0] != "done":
            await asyncio.sleep(0.1)
        for record in report[2]:
            await self._link(record[1])

    async def leave(self):
        for link in self._links.values():
            await link.send(packb([[GOODBYE, []]]))
            await link.close()
        await asyncio.gather(*self._readers)

    async def lookup(self, key, via):
        trace = [[self.id, *self.record[2:4], 0.0, "origin"]]
        return unpackb(await self._ask_owner(key, via, "lookup", b"", trace))

    async def get(self, key, via):
        reply = await self._ask_owner(key, via, "get", key)
        return reply[1:] if reply else None

    async def put(self, key, value, via, counter=None):
        counter, final = counter or int(time.time() * 1e6), False
        while True:
            entry = [key, [counter, self.id, False, None], value]
            conflict = unpackb(await self._ask_owner(key, via, "put", packb([entry, final])))
            if not conflict:
                return
            counter, final = conflict + 1, True

    async def call(self, peer_id, handler, payload, via):
        return await self._request(via, "id", peer_id, "call", packb([handler, payload]))

    def _walk(self, address):
        with closing(HTTPConnection(address, timeout=20)) as http:
            http.request("GET", "/peer/challenge")
            handshake = self._handshake("walk", http.getresponse().read())
            http.request("POST", "/peer/walk", handshake.prove([]))
            return handshake.verify(http.getresponse().read())

    def _handshake(self, purpose, challenge):
        return Handshake(self._private_key, self._secret, purpose, challenge)

    def _vitals(self):
        return [len(self._links), 0.0, len(self._links) + 1.0]

    async def _link(self, address):
        link = await connect(f"ws://{address}/peer/link", compression=None, proxy=None)
        try:
            handshake = self._handshake("link", await link.recv())
            await link.send(handshake.prove([self.record, self._vitals(), random.getrandbits(60)]))
            hello = handshake.verify(await link.recv())
        except BaseException:
            await link.close()
            raise
        self._links[hello[0][0]] = link
        self._readers.append(asyncio.create_task(self._read(link)))

    async def _ask_owner(self, key, via, service, payload, trace=None):
        target = f"{position_of_key(key):016x}"
        return await self._request(via, "key", target, service, payload, trace)

    async def _request(self, via, aim, target, service, payload, trace=None):
        serial = next(self._serials)
        self._replies[serial] = reply = asyncio.get_running_loop().create_future()
        where = [aim, target, DISC_RADIUS, angle_of(int(target[:16], 16)), "gravity"]
        frame = [FORWARD, serial, self.id, serial, TIMEOUT_MS, 1, *where, service, payload, trace]
        await self._links[via].send(packb([frame]))
        answer, *error = await asyncio.wait_for(reply, TIMEOUT_MS / 1000)
        if error and error[0] is not None:
            raise RemoteFailure(error[0], answer.decode())
        return answer

    async def _read(self, link):
        with suppress(ConnectionClosed):
            async for message in link:
                answers = [self._answer(*frame) for frame in unpackb(message)]
                if any(answers):
                    await link.send(packb(list(filter(None, answers))))

    def _answer(self, kind, *fields):
        if kind == PING:
            return [PONG, self._vitals()]
        if kind == ASK_RING:
            return [TELL_RING, []]
        if kind == REPLY:
            self._replies.pop(fields[0]).set_result(fields[1:])
        elif kind == FORWARD:
            tag, target, service, payload = fields[0], fields[6], fields[10], fields[11]
            serve = getattr(self, f"_serve_{service}", None)
            if serve is None or target != self.id:
                return [REPLY, tag, b"this peer is too simple for that", "unsupported"]
            return [REPLY, tag, serve(unpackb(payload))]
        return None

    def _serve_call(self, call):
        return call[1][::-1]

    def _serve_copy(self, entry):
        key, stamp, value = entry[:3]
        if rank(stamp) > rank(self._stamp_of(key)):
            self.entries[key] = stamp, value
        return packb(self._stamp_of(key))

    def _serve_ask(self, question):
        key, known = question[:2]
        stamp, value = self.entries.get(key, (None, b""))
        has_history = any(first <= position_of_key(key) <= last for first, last in self.history)
        return packb([stamp, value if rank(stamp) > rank(known) else b"", has_history])

    def _serve_digest(self, request):
        first, last, theirs = request[:3]
        keys = [key for key in self.entries if first <= position_of_key(key) <= last]
        same = self.digest_of(keys) == theirs
        listing = None if same else [[key, self._stamp_of(key)] for key in keys]
        return packb([same, listing, self.history[-64:]])

    def _serve_pull(self, keys):
        return packb([[key, *self.entries[key]] for key in keys if key in self.entries])

    def _serve_push(self, entries):
        for entry in entries:
            self._serve_copy(entry)
        return b""

    def _serve_vouch(self, spans):
        self.history += spans
        return b""

    def _stamp_of(self, key):
        return self.entries.get(key, [None])[0]

    def digest_of(self, keys):
        def term(key):
            counter, writer, tombstone = self._stamp_of(key)[:3]
            version = 2**65 * counter + 2**64 * tombstone + int(writer[:16], 16)
            return (version + 1) * (position_of_key(key) + 1) % (2**61 - 1)

        return reduce(xor, map(term, keys), 0)

    async def compare(self, peer_id, keys):
        """Whether the peer holds exactly our versions of these keys, and no others."""
        request = packb([0, 2**64 - 1, self.digest_of(keys)])
        return unpackb(await self._request(peer_id, "id", peer_id, "digest", request))[0]
