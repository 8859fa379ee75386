"""A script that loses all packets to the IP addresses in its arguments, and no others.

It runs in a container's network namespace, with NET_ADMIN, and pins each neighbour's ARP entry to
a hardware address that nobody has. Packets then vanish as they do in a real partition, with no
error for the sender. This needs no tool in the image and leaves the host's firewall alone.
"""

import fcntl
import socket
import struct
import sys
from pathlib import Path

# From <linux/sockios.h> and <net/if_arp.h>.
_SIOCDARP, _SIOCSARP = 0x8953, 0x8955
_ARPHRD_ETHER = 1
_ATF_COM, _ATF_PERM = 0x02, 0x04
_ARPREQ = struct.Struct("=H2x4s8x H6s8x i 16x 16s")

_NOBODY = bytes.fromhex("020000000000")
_DEVICE = b"eth0"


def main(addresses: set[str]) -> None:
    rows = [line.split() for line in Path("/proc/net/arp").read_text().splitlines()]
    pinned = {row[0] for row in rows if _NOBODY.hex(":") in row}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for address in addresses ^ pinned:
            protocol = socket.AF_INET, socket.inet_aton(address)
            entry = _ARPREQ.pack(*protocol, _ARPHRD_ETHER, _NOBODY, _ATF_COM | _ATF_PERM, _DEVICE)
            fcntl.ioctl(handle, _SIOCSARP if address in addresses else _SIOCDARP, entry)


if __name__ == "__main__":
    main(set(sys.argv[1:]))
