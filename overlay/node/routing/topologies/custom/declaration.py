"""Finds a topology's class, and says what it can do."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS
from overlay.core.strategy import Params
from overlay.node.routing.topologies.abilities import MAP_MAX_HOPS, Topology
from overlay.node.routing.topologies.custom.interface import BaseTopology, overrides, settings_of
from overlay.system.strategy_file import Forwarding
from overlay.system.user_code import load_module

if TYPE_CHECKING:
    from overlay.node.routing.substrate import Substrate
    from overlay.node.routing.topologies.membership import Membership

BUILT_IN = ("mesh", "chord", "kademlia")
"""The files of `overlay.topologies`."""


class CustomTopology(Topology):
    """One that is written as a class: one of `BUILT_IN`, a file, or the class itself."""

    def __init__(self, source: str | type[BaseTopology]) -> None:
        self._source = source
        kind = self._kind = self._load()
        # A user's class never passes for a built-in one, whose abilities others take on trust.
        self.name = str(source) if source in BUILT_IN else f"custom-{kind.__name__.lower()}"[:32]
        self.is_iterative = overrides(kind, "locate")
        self.routes_by_id = self.is_iterative or overrides(kind, "next_hop")
        self.is_greedy = not self.routes_by_id
        self.algorithms = ALGORITHMS if self.is_greedy else ("gpgf",)
        self.has_keys, self.claim = overrides(kind, "claim"), kind.claim
        self.needs_map, self.merges = kind.needs_map, kind.merges
        self.joins_concurrently = kind.joins_concurrently and not kind.needs_map
        self.max_hops = MAP_MAX_HOPS if kind.needs_map else None
        self.setting_names = tuple(kind.Settings.__annotations__) if source in BUILT_IN else None
        if self.has_keys and self.is_greedy:
            raise InvalidInput(f"{kind.__name__} gives keys owners, so it needs next_hop or locate")

    def __repr__(self) -> str:
        return f"<topology {self.name}>"

    def choose(self, forwarding: Forwarding, params: Params) -> None:
        self.forwarding, self.params = forwarding, params
        self._check_choices()
        settings_of(self._kind, self.params)

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.custom.membership import CustomMembership

        return CustomMembership(base, self._load(), self.params, self.algorithm)

    def _load(self) -> type[BaseTopology]:
        if isinstance(source := self._source, type):
            if not issubclass(source, BaseTopology):
                raise InvalidInput(f"{source.__name__} must derive from overlay.BaseTopology")
            return source
        if source in BUILT_IN:
            module = import_module(f"overlay.topologies.{source}")
        else:
            module = load_module(Path(source), "topology", InvalidInput)
        classes = (each for each in vars(module).values() if isinstance(each, type))
        own = {c: None for c in classes if c.__module__ == module.__name__}
        found = [each for each in own if issubclass(each, BaseTopology)]
        if len(found) != 1:
            raise InvalidInput(
                f"the topology {source} must define one class that derives from "
                f"overlay.BaseTopology, and has {len(found)}"
            )
        return found[0]
