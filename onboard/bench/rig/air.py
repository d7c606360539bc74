"""The simulated radio in a process of its own, where the UDP driver's radio would be.

The process passes on each command that it obeys, with its time. As the radio is seeded, obeying them again afterwards
gives the very same answers, and the truth to judge by, at no cost while the daemons run.
"""

import contextlib
import math
import pickle
import socket
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import msgspec

from onboard.beam.command import BeamCommand
from onboard.bench.rig.player import Player, udp_socket
from onboard.replay.air import Answer
from onboard.sim.faults import RadioFault
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station
from onboard.sim.radio_faults import ReadingInjector
from onboard.support.errors import OnboardError

START_S, STOP_S = 240.0, 10.0  # enough to compile on a slow machine; and to pass on the last commands


class AirPlan(msgspec.Struct, frozen=True):
    """Times count from the start of the earliest reference."""

    stations: list[Station]
    model: RadioModel
    faults: tuple[RadioFault, ...] = ()  # Those of readings befall every car. The others belong in the model.


class Obeyed(msgspec.Struct, array_like=True):
    name: str
    monotonic_s: float  # when it arrived
    command: BeamCommand


Answers = dict[tuple[str, str, float], Answer]  # by the car, its peer and the command's time


class PlannedAir:
    """The simulated radio, with the plan's faults in its readings."""

    def __init__(self, plan: AirPlan, *, judging: bool) -> None:
        self.radio = SimulatedRadio(plan.stations, plan.model, judging=judging)
        self._injectors = {station.name: ReadingInjector(plan.faults, k) for k, station in enumerate(plan.stations)}

    def obey(self, name: str, time_s: float, command: BeamCommand) -> Answer | None:
        try:
            answer = self.radio.command(name, time_s, command)
        except (ArithmeticError, ValueError):  # A unit under test may ask for anything.
            return None
        if answer and answer.reading:
            answer.reading = self._injectors[name].reading(time_s - self.radio.start_s, answer.reading)
        return answer


class RadioProcess:
    """`listen` gives the address of any car that may not have a free one on loopback. `log` takes its errors."""

    def __init__(self, player: Player, plan: AirPlan, log: Path, listen: Mapping[str, str] | None = None) -> None:
        self._player, self._log, self._air = player, log, PlannedAir(plan, judging=True)
        names = [station.name for station in plan.stations]
        self.heard: dict[str, list[tuple[float, BeamCommand]]] = {name: [] for name in names}  # by the player's clock
        self._obeyed: list[Obeyed] = []
        self._pending, self._ready, self._ended, self._true_minus_monotonic_s = b"", False, False, math.nan
        with contextlib.ExitStack() as stack:
            ports = [stack.enter_context(udp_socket((listen or {}).get(n, "127.0.0.1:0"), "--radio")) for n in names]
            self.addresses: dict[str, tuple[str, int]] = {
                name: port.getsockname()[:2] for name, port in zip(names, ports, strict=True)
            }
            self._line, theirs = socket.socketpair()
            descriptors = [stack.enter_context(theirs).fileno(), *(port.fileno() for port in ports)]
            log.parent.mkdir(parents=True, exist_ok=True)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "onboard.bench.rig.air_server", *map(str, descriptors)],
                stdin=subprocess.PIPE,
                stderr=stack.enter_context(log.open("wb")),
                pass_fds=descriptors,
                start_new_session=True,  # Out of reach of Ctrl-C. It ends when our end of the line closes.
            )
        player.readers[self._line] = self._read
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError), self._process.stdin as stdin:
            pickle.dump(plan, stdin)

    def address(self, name: str) -> str:
        """For beam.driver.address."""
        host, port = self.addresses[name]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def wait_until_ready(self) -> None:
        if not self._player.run(START_S, lambda: self._ready):
            raise OnboardError(f"the simulated radio was not ready after {START_S:.0f} s. See {self._log}.")

    def begin(self, zero_s: float) -> None:
        """`zero_s` is the references' time at the player's zero. Until now, commands wait."""
        self._true_minus_monotonic_s = zero_s - self._player.zero_monotonic_s
        self._line.sendall(f"{self._true_minus_monotonic_s!r}\n".encode())

    def finish(self) -> tuple[SimulatedRadio, Answers]:
        """End the process. Returns a radio that has obeyed the same commands and can judge, and what it answered."""
        self._line.shutdown(socket.SHUT_WR)
        self._ended = True
        self._player.run(STOP_S, lambda: self._line not in self._player.readers)
        self.close()
        answers: Answers = {}
        for each in self._obeyed:
            time_s = each.monotonic_s + self._true_minus_monotonic_s
            if answer := self._air.obey(each.name, time_s, each.command):
                answers[each.name, each.command.peer, each.command.time_s] = answer
        return self._air.radio, answers

    def close(self) -> None:
        self._player.readers.pop(self._line, None)
        self._line.close()
        self._process.kill()
        self._process.wait()

    def _read(self) -> None:
        """An empty line says that it is ready. Each other one is a command."""
        data = b""
        with contextlib.suppress(ConnectionError):
            data = self._line.recv(1 << 16)
        if not data:
            del self._player.readers[self._line]
            if not self._ended:
                self._process.wait()
                last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise OnboardError(f"the simulated radio ended with status {self._process.returncode}: {last}")
        *lines, self._pending = (self._pending + data).split(b"\n")
        self._ready |= bool(lines)
        for line in filter(None, lines):
            self._obeyed.append(each := msgspec.json.decode(line, type=Obeyed))
            self.heard[each.name].append((each.monotonic_s - self._player.zero_monotonic_s, each.command))
