"""A job queue: workers that are peers, and a blocking web front end that is their client.

    python examples/job_queue.py worker                       # prints its address
    python examples/job_queue.py worker --join ADDRESS        # and twice more
    python examples/job_queue.py front ADDRESS ADDRESS ADDRESS
    curl URL --data 'some text'                               # the front end has printed URL
    curl URL                                                  # the results so far

Any one process may be killed. A job whose worker is killed is begun again by another, and each
job gets exactly one result.
"""

import argparse
import asyncio
import sys
from contextlib import suppress
from wsgiref.simple_server import make_server

from overlay import ApiClient, Conflict, LockLost, OverlayError, Peer


async def do(job: bytes) -> bytes:
    await asyncio.sleep(0.2)  # the real work goes here
    return job.upper()


async def work(peer: Peer) -> None:
    """Do each waiting job that no other worker has."""
    async for key, job in peer.scan("queue/"):
        number = key.removeprefix(b"queue/")
        with suppress(Conflict, LockLost):
            async with peer.lock(key, ttl=5, wait=False):
                if await peer.get(b"result/" + number) is None:
                    await peer.compare_and_set(b"result/" + number, await do(job.value), None)
                    print("did", int(number), flush=True)
                await peer.delete(key)


async def worker(join: list[str] | None) -> None:
    async with Peer(bootstrap=join, on_partition="wait") as peer:
        print(peer.address, flush=True)
        while True:
            try:
                await work(peer)
            except OverlayError as error:
                print(error, file=sys.stderr)
            await asyncio.sleep(0.2)


def front(addresses: list[str], port: int) -> None:
    def serve(request, respond):
        if request["REQUEST_METHOD"] == "POST":
            job = request["wsgi.input"].read(int(request["CONTENT_LENGTH"] or 0))
            number = client.update("jobs", lambda old: b"%09d" % (int(old or 0) + 1)).value
            client.put(b"queue/" + number, job)
            lines = [b"%d\n" % int(number)]
        else:
            results = client.scan("result/")
            lines = [b"%d %s\n" % (int(key[-9:]), result.value) for key, result in results]
        respond("200 OK", [("Content-Type", "text/plain")])
        return lines

    with ApiClient(addresses) as client, make_server("127.0.0.1", port, serve) as server:
        print(f"http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


def main() -> None:
    parser = argparse.ArgumentParser()
    roles = parser.add_subparsers(dest="role", required=True)
    roles.add_parser("worker").add_argument("--join", action="append", metavar="ADDRESS")
    front_end = roles.add_parser("front")
    front_end.add_argument("workers", nargs="+", metavar="ADDRESS")
    front_end.add_argument("--port", type=int, default=0)
    options = parser.parse_args()
    if options.role == "worker":
        asyncio.run(worker(options.join))
    else:
        front(options.workers, options.port)


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            main()
    except OverlayError as error:
        sys.exit(str(error))
