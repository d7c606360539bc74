"""The simulated radio's own process. It reads the plan, and is given descriptors: the line, then each car's."""

import contextlib
import functools
import gc
import math
import pickle
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import Any

import msgspec

from onboard.bench.rig.air import AirPlan, Obeyed, PlannedAir
from onboard.bench.rig.player import LARGEST_COMMAND, Player, decode_command
from onboard.support.errors import OnboardError

SO_TIMESTAMP = 29  # Linux's, which the socket module does not name
TIMEVAL = struct.Struct("ll")
BATCH = 64  # commands of one car between two looks at the others
PASS_ON_S = 0.02


class Server:
    def __init__(self, plan: AirPlan, line: socket.socket, ports: list[socket.socket]) -> None:
        self._line = line
        self._ports = {station.name: port for station, port in zip(plan.stations, ports, strict=True)}
        self._air, self._player = PlannedAir(plan, judging=False), Player()
        self._to_pass_on, self._last_s, self._true_minus_monotonic_s = bytearray(), 0.0, 0.0

    def serve(self) -> None:
        """Until the line closes."""
        for port in self._ports.values():
            port.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
            port.setblocking(False)
            self._player.readers[port] = self._hear
        self._air.radio.warm_up()
        gc.freeze()
        self._line.sendall(b"\n")
        with self._line.makefile() as line:
            if not (begun := line.readline()):
                return
        self._true_minus_monotonic_s = float(begun)
        while not self._line_has_closed():
            self._player.run(PASS_ON_S)
            with contextlib.suppress(BlockingIOError):  # A busy rig must not hold up the replies.
                del self._to_pass_on[: self._line.send(self._to_pass_on, socket.MSG_DONTWAIT)]
        self._hear()
        self._line.sendall(self._to_pass_on)

    def _line_has_closed(self) -> bool:
        try:
            return not self._line.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False

    def _hear(self) -> None:
        """A real radio is never kept waiting for a processor. So a command counts from when the kernel had it."""
        for arrived_s, name, data, sender in sorted(self._arrivals()):
            if (command := decode_command(data)) is None:
                continue
            self._last_s = at_s = max(arrived_s, self._last_s)
            answer = self._air.obey(name, at_s + self._true_minus_monotonic_s, command)
            self._to_pass_on += msgspec.json.encode(Obeyed(name, at_s, command)) + b"\n"
            if answer and (reading := answer.reading):
                fields = {key: getattr(reading, key) for key in ("peer", "command_s", "snr_db", "probes_db")}
                due_s = reading.time_s - self._true_minus_monotonic_s - self._player.zero_monotonic_s
                self._player.at(due_s, functools.partial(self._reply, name, msgspec.json.encode(fields), sender))

    def _arrivals(self) -> Iterator[tuple[float, str, bytes, Any]]:
        monotonic_minus_wall_s = time.monotonic() - time.time()
        for name, port in self._ports.items():
            with contextlib.suppress(BlockingIOError):
                for _ in range(BATCH):
                    data, extras, _, sender = port.recvmsg(LARGEST_COMMAND, socket.CMSG_SPACE(TIMEVAL.size))
                    seconds, micros = TIMEVAL.unpack(extras[0][2]) if extras else (math.inf, 0)
                    yield min(seconds + micros / 1e6 + monotonic_minus_wall_s, time.monotonic()), name, data, sender

    def _reply(self, name: str, data: bytes, sender: Any) -> None:
        with contextlib.suppress(OSError):
            self._ports[name].sendto(data, sender)


if __name__ == "__main__":
    first, *others = (socket.socket(fileno=int(argument)) for argument in sys.argv[1:])
    try:
        with contextlib.suppress(ConnectionError):
            Server(pickle.load(sys.stdin.buffer), first, others).serve()
    except OnboardError as error:
        sys.exit(str(error))
