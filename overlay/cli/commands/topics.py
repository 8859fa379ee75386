"""`overlay publish` and `overlay subscribe`."""

import os
from itertools import islice
from typing import BinaryIO

import click

from overlay.cli.options.logs import set_up_logging
from overlay.cli.options.payloads import json_fields, piped_unless, read_payload
from overlay.cli.options.target import Target, call_options, count_option
from overlay.cli.output.text import counted, escape, note, print_json, say


@click.command("publish")
@click.argument("topic")
@click.argument("message", required=False)
@click.option("--file", type=click.File("rb"), help="Send this file's bytes; - is standard input.")
@call_options
def publish(
    topic: str, message: str | None, file: BinaryIO | None, target: Target, as_json: bool
) -> None:
    """Send MESSAGE to all who subscribe to TOPIC. With none, it is read from --file or a pipe."""
    data = read_payload(message, piped_unless(message, file), "message")
    with target.client() as client:
        client.publish(os.fsencode(topic), data)
    if as_json:
        print_json({"published": True, "bytes": len(data)})


@click.command("subscribe")
@click.argument("topic")
@count_option
@call_options
def subscribe(topic: str, count: int | None, target: Target, as_json: bool) -> None:
    """Print each message that is published to TOPIC on a line, until interrupted."""
    set_up_logging()
    with target.client() as client, client.subscribe(os.fsencode(topic)) as messages:
        note(f"subscribed to {topic}")
        for message in islice(messages, count):
            if as_json:
                payload = json_fields("payload", message.payload)
                print_json({"sender": message.sender, **payload, "missed": message.missed}, None)
                continue
            if message.missed is None:
                note("some messages may have been missed")
            elif message.missed:
                note(f"missed {counted(message.missed, 'message')}")
            say(escape(message.payload))
