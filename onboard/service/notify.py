"""systemd's notification protocol."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator

from onboard.support.text import printable


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) if address else None
        self._status = ""

    def send(self, line: str) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.sendto(line.encode(), self._address)

    def status(self, text: str) -> None:
        if text != self._status:
            self._status = text
            self.send(f"STATUS={printable(text)}")

    @contextlib.contextmanager
    def showing(self, logger: logging.Logger) -> Iterator[None]:
        """Meanwhile, what it logs is also the status."""

        def show(record: logging.LogRecord) -> bool:
            self.status(record.getMessage())
            return True

        logger.addFilter(show)
        try:
            yield
        finally:
            logger.removeFilter(show)
