"""A topic's tree, found by asking its owner for its children, and each of those for theirs."""

import asyncio
from contextlib import suppress

from overlay.core.errors import OverlayError, Unreachable
from overlay.core.records import TreePlace
from overlay.core.ring import owner, position_of_key, theta_of
from overlay.dashboard.client_pool import ClientPool
from overlay.dashboard.schemas import TopicTree, TreeNode
from overlay.swarm.survey import Access, Survey

_TIMEOUT_S = 2.0


async def tree_of(topic: str, survey: Survey, access: Access, clients: ClientPool) -> TopicTree:
    """Find a topic's tree, less what hangs below a silent peer. A silent owner is an error."""
    if not survey.peers:
        raise Unreachable("no peer answers")
    nodes: dict[str, TreeNode] = {}

    async def ask(peer_id: str) -> TreePlace:
        api = survey.by_id[peer_id].api
        return await clients.call(access, api, lambda c: c.place_in_tree(topic, timeout=_TIMEOUT_S))

    async def descend(peer_id: str, parent: str | None, depth: int, place: TreePlace) -> None:
        nodes[peer_id] = TreeNode(peer_id, parent, depth, place.subscribers)
        known = (child for child in place.children if child in survey.by_id)
        await asyncio.gather(*(visit(child, peer_id, depth + 1) for child in known))

    async def visit(peer_id: str, parent: str, depth: int) -> None:
        with suppress(OverlayError):
            if (place := await ask(peer_id)).parent == parent and peer_id not in nodes:
                await descend(peer_id, parent, depth, place)

    position = position_of_key(topic.encode())
    root = owner(position, survey.by_id)
    await descend(root, None, 0, await ask(root))
    return TopicTree(theta_of(position), list(nodes.values()))
