"""Who a peer is and whom it lets in: its key, the secret, TLS, and the handshake."""
