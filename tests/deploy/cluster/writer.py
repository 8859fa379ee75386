"""In a pod: writes and reads through the Service until its input ends, and prints each call."""

import json
import os
import sys
import threading
import time
from contextlib import suppress
from itertools import count

from overlay import OverlayError
from overlay.client import ApiClient

PREFIX, numbers, printing, stop = sys.argv[1], count(), threading.Lock(), threading.Event()


def call(kind, key, value=None):
    record = {"kind": kind, "key": key, "value": value, "began_s": time.monotonic()}
    token = os.environ["TOKEN"]
    with suppress(OverlayError), ApiClient("overlay:7000", token=token, timeout=3) as client:
        if kind == "put":
            client.put(key, value.encode())
        else:
            record["value"] = (found := client.get(key)) and found.decode()
        record["ended_s"] = time.monotonic()
    with printing:
        print(json.dumps(record), flush=True)
    return "ended_s" in record


def work():
    while not stop.wait(0.1):
        number = next(numbers)
        call("put", f"{PREFIX}-once-{number}", str(number))
        call("put", f"{PREFIX}-shared-{number % 5}", str(number))
        call("get", f"{PREFIX}-shared-{number * 3 % 5}")


threads = [threading.Thread(target=work) for _ in range(3)]
for thread in threads:
    thread.start()
sys.stdin.read()
stop.set()
for thread in threads:
    thread.join()
deadline = time.monotonic() + 60
for key in [*(f"once-{n}" for n in range(next(numbers))), *(f"shared-{n}" for n in range(5))]:
    while not call("get", f"{PREFIX}-{key}"):
        assert time.monotonic() < deadline, f"{key} cannot be read"
