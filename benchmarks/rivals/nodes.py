"""One node of each contender behind the same four calls, with the shipped defaults."""

import asyncio
import logging
import socket
from random import Random
from typing import Self

from benchmarks.rivals.delay import LOOPBACK, Delay


class OverlayNode:
    replicas = 5
    tls = None

    async def start(self, through: Self | None, delay: Delay | None) -> None:
        from overlay import Peer

        listen, advertise = f"{LOOPBACK}:0", None
        if delay is not None:
            with socket.create_server((LOOPBACK, 0)) as probe:
                port = probe.getsockname()[1]
                advertise = f"{LOOPBACK}:{await delay.tcp_front(port)}"
            listen = f"{LOOPBACK}:{port}"
        bootstrap = [through.peer.address] if through else []
        self.peer = Peer(listen, bootstrap, advertise=advertise, tls=self.tls)
        await self.peer.start()

    async def put(self, key: str, value: bytes) -> bool:
        await self.peer.put(key, value)
        return True

    async def get(self, key: str) -> bytes | None:
        return await self.peer.get(key)

    async def stop(self) -> None:
        await self.peer.abort()


class KademliaNode:
    replicas = 20

    async def start(self, through: Self | None, delay: Delay | None) -> None:
        from kademlia.network import Server

        logging.disable(logging.ERROR)  # it logs every unanswered call
        self.server = Server()
        await self.server.listen(0, LOOPBACK)
        port = self.server.transport.get_extra_info("sockname")[1]
        self.port = await delay.udp_front(port) if delay else port
        if through is not None:
            await self.server.bootstrap([(LOOPBACK, through.port)])

    async def put(self, key: str, value: bytes) -> bool:
        return await self.server.set(key, value)

    async def get(self, key: str) -> bytes | None:
        return await self.server.get(key)

    async def stop(self) -> None:
        self.server.stop()


class OpenDhtNode:
    replicas = 8

    async def start(self, through: Self | None, delay: Delay | None) -> None:
        from opendht import DhtConfig, aio

        config = DhtConfig()
        config.setPeerDiscovery(False, False)
        self.runner = aio.DhtRunner()
        self.runner.run(ipv4=LOOPBACK, ipv6="::1", config=config)
        port = self.runner.getBound(socket.AF_INET).getPort()
        self.port = await delay.udp_front(port) if delay else port
        if through is not None:
            self.runner.bootstrap(LOOPBACK, str(through.port))
            # Its bootstrap does not wait. A search for its own id is how a Kademlia node joins.
            await self.runner.getAll(self.runner.getNodeId())

    async def put(self, key: str, value: bytes) -> bool:
        from opendht import InfoHash, Value

        return await self.runner.put(InfoHash.get(key), Value(value))

    async def get(self, key: str) -> bytes | None:
        from opendht import InfoHash

        found = await self.runner.getFirst(InfoHash.get(key))
        return None if found is None else bytes(found.data)

    async def stop(self) -> None:
        await asyncio.to_thread(self.runner._dht.join)


CONTENDERS = {"overlay": OverlayNode, "kademlia": KademliaNode, "OpenDHT": OpenDhtNode}


async def start_network(name: str, size: int, rng: Random) -> list:
    """So many nodes of one contender. Each joins through a random earlier one."""
    nodes = []
    for _ in range(size):
        await (node := CONTENDERS[name]()).start(rng.choice(nodes) if nodes else None, None)
        nodes.append(node)
    return nodes
