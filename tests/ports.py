"""Loopback ports that tests running side by side do not take from each other."""

import socket


def closed_port():
    """A port that refuses connections, and on which the caller may start a listener.

    A port that was merely bound and closed can go to the next process that asks for any port. This
    one is left in TIME_WAIT, so for a minute the system gives it only to a listener that names it.
    """
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = listener.getsockname()
        with socket.create_connection(address) as client:
            listener.accept()[0].close()  # the end that closes first is the one that waits
            client.recv(1)
    return address[1]
