"""What the harness needs from a way of running peers."""

from collections.abc import Sequence
from typing import Protocol

from overlay.swarm.logs import Report
from overlay.swarm.state import Member


class Backend(Protocol):
    """Made for one state. It notes in the members where they run, but not their condition."""

    def refresh(self) -> None:
        """Correct the condition of members that ended, stopped or went on without the harness.

        Those that ended get an `ending`.
        """

    def prepare(self, members: Sequence[Member], note: Report) -> None:
        """Make room for members that are about to start."""

    def start(self, member: Member, bootstrap: Sequence[str], *, wait: bool = True) -> None:
        """Start one peer, and `wait` until it has joined. Called from several threads at once."""

    def kill(self, members: Sequence[Member], *, graceful: bool) -> None: ...

    def companions(self, members: Sequence[Member]) -> list[Member]:
        """The other members that freezing or thawing these would take along."""

    def freeze(self, members: Sequence[Member]) -> None: ...

    def thaw(self, members: Sequence[Member]) -> None: ...

    def separate(self, sides: Sequence[Sequence[Member]]) -> None:
        """Drop all traffic between the sides, and no other. So one side ends a partition."""

    def log_lines(self, members: Sequence[Member]) -> list[tuple[int | None, str]]:
        """Lines that these members' processes wrote, each with its member's index if known."""

    def detach(self) -> None:
        """Let the peers outlive this process, now that the swarm is ready."""

    def destroy(self) -> None:
        """End and remove everything that was started for this swarm."""
