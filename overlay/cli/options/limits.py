"""An option for every field of `Limits`, listed in a section of the help of their own."""

import re
from dataclasses import fields
from fractions import Fraction
from typing import Any

import click

from overlay.cli.options.kinds import Decorator
from overlay.core.limits import Limits
from overlay.node.routing.topologies.declarations import MapTopology

_BOUNDS = {
    "max_payload_bytes": "A request, a reply or a value.",
    "max_key_bytes": "A key or a handler's name.",
    "max_hops": f"Hops of a route; {MapTopology.max_hops} on a map.",
    "max_walk_records": "Coordinates that a walk carries.",
    "max_walk_bytes": "A walk's packet or report.",
    "max_walks": "Walks that pass through at once.",
    "max_links": "Links to other peers.",
    "max_shortcuts": "Links that it adds to shorten routes.",
    "max_handshakes": "Connections that the peer waits for.",
    "max_send_queue_bytes": "What waits to be written to one link.",
    "max_in_flight": "Requests that await a reply.",
    "max_in_flight_bytes": "Their payloads.",
    "max_handlers": "Handlers that run at once.",
    "max_remembered_calls": "Replies kept in case a request comes again.",
    "max_remembered_bytes": "Their payloads.",
    "max_stored_bytes": "The quota for stored values.",
    "max_subscriptions": "Its own watches, subscriptions and announcements.",
    "max_trees": "Watched keys and topics that it takes part in.",
    "max_listings": "Announcements that it holds for others.",
    "max_replay_bytes": "Recent messages of topics, kept for repairs.",
    "max_unread_messages": "Messages that wait for one subscriber.",
    "max_unread_bytes": "Their payloads.",
    "max_outbound_peers": "Outbound-only peers that it is a gateway for.",
    "max_connections": "Private connections to other peers.",
    "max_streams": "Open streams; a tunnel takes one for each connection.",
}
_PREFIXES = "KMGT"
_SIZE = re.compile(
    rf"(?P<number>[0-9]{{1,20}}(\.[0-9]{{1,20}})?) *((?P<prefix>[{_PREFIXES}])(?P<binary>I)?)?B?"
)


def parse_size(text: str) -> int:
    """The bytes in `4096`, `256MiB`, `1.5GB` or Kubernetes' `64Mi`. Raises `BadParameter`."""
    size = 0
    if match := _SIZE.fullmatch(text.strip().upper()):
        number = Fraction(match["number"])
        if match["prefix"]:
            base = 1024 if match["binary"] else 1000
            size = int(number * base ** (_PREFIXES.index(match["prefix"]) + 1))
        elif number.denominator == 1:
            size = int(number)
    if size < 1:
        raise click.BadParameter(f"{text!r} is not a positive size such as 4096, 256MiB or 1GB.")
    return size


def _format_size(size: int) -> str:
    for power, prefix in reversed(list(enumerate(_PREFIXES, 1))):
        if size % 1024**power == 0:
            return f"{size // 1024**power}{prefix}iB"
    return str(size)


def limit_option(name: str) -> Decorator:
    """The option for one limit, in a command that has no use for the others."""
    return click.option(_flag(name), **_attributes(name))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _attributes(name: str) -> dict[str, Any]:
    default, is_size = getattr(Limits(), name), name.endswith("_bytes")
    shown = _format_size(default) if is_size else default
    return {
        "type": parse_size if is_size else click.IntRange(min=1),
        "metavar": "SIZE" if is_size else "N",
        "help": f"{_BOUNDS.get(name, '')}  [default: {shown}]".strip(),
    }


class CommandWithLimits(click.Command):
    """A command whose callback takes `limits`: each by its field's name, and None unless set."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._limits = [
            click.Option([_flag(field.name)], hidden=True, **_attributes(field.name))
            for field in fields(Limits)
        ]
        self.params += self._limits

    def invoke(self, ctx: click.Context) -> Any:
        ctx.params["limits"] = {field.name: ctx.params.pop(field.name) for field in fields(Limits)}
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_options(ctx, formatter)
        with formatter.section("Limits"):
            formatter.write_text("A SIZE is in bytes, or has a unit: 256MiB, 1GB.")
            formatter.write_paragraph()
            formatter.write_dl(
                [(f"{each.opts[0]} {each.metavar}", each.help or "") for each in self._limits]
            )
