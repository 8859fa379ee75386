"""The service behind `Peer.request` and `Peer.handle`."""
