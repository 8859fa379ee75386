"""Replaces a connection's TLS session before its keys have protected too many records.

RFC 8446, section 5.5, allows AES-GCM about 2^24.5 records under one key, and `ssl` offers no
KeyUpdate. So the opener runs a new handshake inside the old session. Each side's last `Renew` is
the last thing that it sends in the old one, and ends a segment.
"""

from collections.abc import Callable

from overlay.core.errors import ProtocolError
from overlay.core.privacy import Renew
from overlay.node.ports import Cipher

RENEW_AT_RECORDS = 1 << 22
MAX_RECORDS = 1 << 24
"""Both are looked at once a tick, in which far fewer pass than remain up to the RFC's limit."""


class Keys:
    def __init__(self, new_session: Callable[[], Cipher], is_opener: bool) -> None:
        self._new_session = new_session
        self._is_opener = is_opener
        self.reading = self.writing = self._newest = new_session()

    @property
    def are_worn_out(self) -> bool:
        return max(self.reading.records, self.writing.records) >= MAX_RECORDS

    def begin_renewal(self) -> Renew | None:
        """The first message of a renewal, if one is due and the other side can take part."""
        session = self._newest
        is_due = session.records >= RENEW_AT_RECORDS and self.reading is self.writing is session
        if not (is_due and self._is_opener and session.has_agreed_terms):
            return None
        self._newest = self._new_session()
        return Renew(0, self._newest.drain(), is_last=False)

    def continue_renewal(self, message: Renew) -> Renew | None:
        """The answer to the other side's message, if any. Raises `OverlayError`."""
        if self._newest is self.reading:
            if self._is_opener:
                raise ProtocolError("only the opener of a connection renews its keys")
            self._newest = self._new_session()
        session = self._newest
        was_established = session.is_established
        session.feed(message.handshake)
        if message.is_last:
            if not session.is_established:
                raise ProtocolError("the keys were changed before their handshake had ended")
            self.reading = session
        handshake, is_last = session.drain(), session.is_established and not was_established
        return Renew(0, handshake, is_last) if handshake or is_last else None

    def switch_writing(self) -> None:
        """Write in the new session from now on. This side's last `Renew` has been written."""
        self.writing = self._newest
