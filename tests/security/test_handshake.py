import msgspec
import pytest

from overlay import ProtocolError, Refused
from overlay.core.messages import encode
from overlay.security.handshake import (
    CHALLENGE,
    PROOF,
    ClientHandshake,
    Refusal,
    ServerHandshake,
)
from tests.sockets import SECRET, credentials


def sides(secret=SECRET, purpose="link"):
    return (
        ClientHandshake(credentials(secret), purpose),
        ServerHandshake(credentials(secret), purpose),
    )


def altered(codec, data, **changes):
    return encode(msgspec.structs.replace(codec.decode(data), **changes))


@pytest.mark.parametrize("secret", [None, SECRET])
def test_each_side_learns_the_others_id_and_body(secret):
    ours, theirs = credentials(secret), credentials(secret)
    client, server = ClientHandshake(ours, "link"), ServerHandshake(theirs, "link")
    assert server.verify(client.prove(server.challenge(), b"ask")) == b"ask"
    assert client.verify(server.prove(b"answer")) == b"answer"
    assert (client.their_id, server.their_id) == (theirs.identity.id, ours.identity.id)


@pytest.mark.parametrize("secret", [None, SECRET])
@pytest.mark.parametrize("field", ["key", "nonce", "signature", "mac", "body"])
def test_no_part_of_a_proof_can_be_changed(secret, field):
    client, server = sides(secret)
    proof = client.prove(server.challenge(), b"ask")
    value = getattr(PROOF.decode(proof), field) or bytes(32)
    with pytest.raises(Refused):
        server.verify(altered(PROOF, proof, **{field: bytes([value[0] ^ 1]) + value[1:]}))


def test_a_servers_proof_cannot_be_replayed():
    ours, server = credentials(), ServerHandshake(credentials(), "link")
    challenge = server.challenge()
    server.verify(ClientHandshake(ours, "link").prove(challenge, b""))
    later = ClientHandshake(ours, "link")
    later.prove(challenge, b"")
    with pytest.raises(Refused):
        later.verify(server.prove(b""))


def test_a_proof_for_a_walk_opens_no_link():
    client, server = sides(purpose="walk")[0], sides(purpose="link")[1]
    with pytest.raises(Refused):
        server.verify(client.prove(server.challenge(), b""))


def test_a_proof_made_for_one_server_fails_at_another_with_the_same_nonce():
    client, server = sides()
    relayed = altered(CHALLENGE, server.challenge(), key=credentials().identity.public_key)
    with pytest.raises(Refused):
        server.verify(client.prove(relayed, b""))


def test_a_clients_own_proof_is_no_answer():
    ours = credentials(SECRET)
    client = ClientHandshake(ours, "walk")
    nonce = PROOF.decode(client.prove(ServerHandshake(ours, "walk").challenge(), b"")).nonce
    mirror = altered(CHALLENGE, ServerHandshake(ours, "walk").challenge(), nonce=nonce)
    with pytest.raises(Refused):
        client.verify(client.prove(mirror, b""))


@pytest.mark.parametrize(
    ("theirs", "lie"),
    [
        (credentials(SECRET), {"has_secret": False}),
        (credentials(network="other"), {"network": "overlay"}),
        (credentials(topology="paper"), {"topology": "resilient"}),
    ],
)
def test_the_server_does_not_rely_on_the_clients_checks(theirs, lie):
    client, server = ClientHandshake(credentials(), "link"), ServerHandshake(theirs, "link")
    with pytest.raises(Refused):
        server.verify(client.prove(altered(CHALLENGE, server.challenge(), **lie), b""))


def test_another_version_is_named_whatever_its_challenge_looks_like():
    with pytest.raises(Refused, match="version 2, and this peer 1"):
        sides()[0].prove(encode([2, {"all": "new"}]), b"")


def test_fields_from_a_later_release_are_ignored():
    client, server = sides()
    challenge = encode([*msgspec.msgpack.decode(server.challenge()), "more"])
    proof = encode([*msgspec.msgpack.decode(client.prove(challenge, b"ask")), "more"])
    assert server.verify(proof) == b"ask"


def test_a_refusal_cannot_steer_a_terminal_or_choose_its_type():
    with pytest.raises(ProtocolError) as caught:
        sides()[0].verify(encode(Refusal("peer_not_found", "no\x1b[2J\n")))
    assert str(caught.value) == "no?[2J?"
