"""How a service plugs into a node.

A service is a folder. Its constructor takes the collaborators that it uses, and registers what it
answers: routed requests with `Routing.serve`, and frames from neighbours with `Routing.on`.
`Calls` lists it, and `Node` takes it through the steps below. No service imports another.
One that stands on the store is given it as a `Keyspace`.
"""


class Service:
    """Each step is optional. The node runs it for one service after another, in a fixed order."""

    features: tuple[str, ...] = ()
    """Named in this peer's `Hello`, so that neighbours know what they may send it."""
    leave_timeout_s = 1.0
    """`leave` is cancelled after this long."""
    needs_ring = False
    """If so, an outbound-only peer neither starts it nor lets it leave."""

    @property
    def settled(self) -> bool:
        """False while it is about to change the peer's links."""
        return True

    async def load(self) -> None:
        """Read what the last run stored, while there are no links yet."""

    async def start(self) -> None:
        """Begin, now that the peer has its links. It is ready once all services have done so."""

    async def leave(self) -> None:
        """Finish up while a leaving peer still has its links. A crash skips this."""

    def halt(self) -> None:
        """Tell whoever still waits for this service that the peer has stopped."""
