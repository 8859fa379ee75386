"""Warns when the machine no longer has the address that its peer gives to others."""

import errno
import logging
import socket
from math import inf
from time import monotonic

from overlay.core.addresses import ip_of, split_address
from overlay.core.records import PeerRecord

_CHECK_EVERY_S = 1.0

log = logging.getLogger(__name__)


class OwnAddress:
    """It looks only at a handshake. A change of address ends the links, so one soon follows."""

    def __init__(self) -> None:
        self._checked_at = -inf
        self._has_it = False
        """An address that the machine never had, such as that of a NAT, cannot be lost."""

    def check(self, record: PeerRecord) -> None:
        if (now := monotonic()) - self._checked_at < _CHECK_EVERY_S:
            return
        self._checked_at, host = now, split_address(record.address)[0]
        if ip_of(host) is None or (has_it := _is_local(host)) is None:
            return
        if self._has_it and not has_it:
            log.warning(
                "%s gives its address as %s, but this machine no longer has %s. Nobody can dial "
                "it there, so it is reached only over links that it opens itself, and through "
                "other peers. Restart it to take up the new address, or name one that lasts with "
                "--advertise (advertise=)",
                record.id,
                record.address,
                host,
            )
        self._has_it = has_it


def _is_local(host: str) -> bool | None:
    """Whether a socket can be bound to this IP address; None if that could not be tried."""
    try:
        family, kind, _, _, local = socket.getaddrinfo(host, 0, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(local)
    except OSError as error:
        return False if error.errno == errno.EADDRNOTAVAIL else None
    return True
