"""Commands as JSON, for the UDP and the file driver."""

from abc import abstractmethod
from collections.abc import Sequence

import msgspec

from onboard.beam.command import BeamCommand, LinkState
from onboard.service.drivers.interface import Driver

EVERY_PEER = ""  # no node has this name
_encode = msgspec.json.Encoder().encode


class JsonDriver(Driver):
    honours_expiry = True
    _last_s = 0.0

    @abstractmethod
    def write(self, text: bytes) -> None: ...

    def send(self, commands: Sequence[BeamCommand]) -> None:
        for command in commands:
            self._last_s = command.time_s
            self.write(_encode(command))

    def off(self) -> None:
        time_s = self._last_s + 1e-4 if self._last_s else 0.0  # just after the last command, as stamps only increase
        self.write(_encode(BeamCommand(time_s, EVERY_PEER, LinkState.OFF)))
