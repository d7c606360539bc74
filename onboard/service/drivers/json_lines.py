"""Commands and replies as JSON, for the UDP and the file driver."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from onboard.beam.command import BeamCommand, LinkState
from onboard.service.drivers.interface import Driver, Reply, reply_of

EVERY_PEER = ""  # no node has this name
LARGEST = 4096  # bytes: no command is longer, and no longer reply is read
_NO_PROBES, _NO_CHANNEL = b',"probes":[]', b',"channel":null'


class _Reply(msgspec.Struct, gc=False):
    peer: str
    snr_db: float | None
    command_s: float | None = None
    probes_db: tuple[float | None, ...] | None = None


_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(_Reply).decode


def _json(command: BeamCommand) -> bytes:
    """A radio that knows nothing of probes or channels never sees their keys. In a name, the quotes are escaped."""
    return _encode(command).replace(_NO_PROBES, b"").replace(_NO_CHANNEL, b"")


class JsonDriver(Driver):
    honours_expiry = carries_probes = carries_channel = takes_refusals = True
    _last_s = 0.0

    @abstractmethod
    def write(self, text: bytes) -> None: ...

    @abstractmethod
    def read(self) -> Iterable[bytes]:
        """Some of the replies that have come, without waiting."""

    def send(self, commands: Sequence[BeamCommand]) -> None:
        for command in commands:
            self._last_s = command.time_s
            self.write(_json(command))

    def off(self) -> None:
        time_s = self._last_s + 1e-4 if self._last_s else 0.0  # just after the last command, as stamps only increase
        self.write(_json(BeamCommand(time_s, EVERY_PEER, LinkState.OFF)))

    def poll(self) -> Iterator[Reply]:
        for text in self.read():
            try:
                reply = _decode(text.removeprefix(b"\xef\xbb\xbf"))
            except (ValueError, RecursionError):
                self.unreadable += 1
            else:
                yield reply_of(reply.peer, reply.command_s, reply.snr_db, reply.probes_db or ())
