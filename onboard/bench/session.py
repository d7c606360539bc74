"""One run of the bench."""

import contextlib
import functools
import math
import secrets
import signal
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand
from onboard.bench.answers import write_answered
from onboard.bench.forgery import Forger
from onboard.bench.judge import Check, Heard, judge
from onboard.bench.peer import NAME, RATE_HZ, Peer
from onboard.bench.rig.air import AirPlan, RadioProcess
from onboard.bench.rig.player import LARGEST_COMMAND, Player, RadioListener, destination, timeline, udp_socket
from onboard.bench.rig.ports import CanPort, Pty, SerialPort
from onboard.bench.rig.unit import Unit, start_all
from onboard.bench.scenario import BenchScenario
from onboard.config.devices import BusSettings
from onboard.core.events import Event, Frame, HostTime, NmeaBytes, Reading
from onboard.core.samples import ImuSample
from onboard.node.assembly import make_sensors
from onboard.node.linker import Step
from onboard.node.warmup import warm_up
from onboard.replay.drive import Drive
from onboard.replay.output import RunWriter
from onboard.scoring.reading import read_reference
from onboard.scoring.tracks import delayed, has_attitude
from onboard.sim.inject import Injector
from onboard.sim.nmea import redated
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station
from onboard.sim.radio_faults import with_faults
from onboard.support.errors import UsageError
from onboard.support.files import read_text

EPOCH_S = 1735689600  # 2025
LEAD_IN_S = 0.2


class Hardware(msgspec.Struct, frozen=True):
    """How a unit that the user runs is wired to the bench."""

    unit: str  # its link.udp.listen
    listen: str  # one of its link.udp.send_to
    radio: str  # its beam.driver.address
    can: BusSettings
    serial: str | None
    baud: int
    key_file: Path | None


class Bench:
    def __init__(self, drive: Drive, scenario: BenchScenario) -> None:
        if drive.reference is None:
            raise UsageError("the drive has no reference.csv, which the bench needs. `simulate` makes drives with one.")
        reference = read_reference(drive.reference)
        if not has_attitude(reference):
            raise UsageError(f"{drive.reference} lacks some angles, which the bench needs. Use another drive.")
        self.closes_loop = drive.setup.settings.beam.feedback != "none"
        if not self.closes_loop and any(fault.kind == "false_report" for fault in scenario.fault):
            raise UsageError(
                "the scenario has a false_report, but the peer sends no reports while the unit's beam.feedback is off. "
                "Add --set beam.feedback=probes, or remove the fault."
            )
        if scenario.radio_fault and not self.closes_loop:
            raise UsageError(
                "the scenario has a radio_fault, but no radio is simulated while the unit's beam.feedback is off. "
                "Add --set beam.feedback=probes, or remove the fault."
            )
        self._drive, self._scenario = drive, scenario
        self._first_s = first_s = (drive.can.first_s or 0.0) + drive.gnss_minus_log_s
        # Each run is dated twice as far from 2025 as the present is. So it lies after every earlier run, by more than
        # the time between them: nothing looks replayed, and the unit starts afresh instead of disbelieving its fixes.
        self._shift_s = round(2 * max(time.time(), EPOCH_S) - EPOCH_S - first_s) if drive.nmea else 0
        self._reference = delayed(reference, self._shift_s)
        self.duration_s = min(scenario.duration_s, float(reference["time_s"][-1]) - scenario.peer_gap_s - first_s)
        self._sensors = make_sensors(drive.setup)
        self._sensors.host_time(HostTime(0.0, 0.0, True))
        self._injector = Injector(scenario.fault, self._sensors.is_imu)
        self._player = Player()
        self._zero_s = self._began_s = 0.0  # GNSS time at the player's zero; the player's time at the drive's start
        self._samples_s: list[float] = []
        self._peer_steps: list[Step] = []

    def run(
        self, out_dir: Path, hardware: Hardware | None, overrides: Sequence[str], show: Callable[[float], None]
    ) -> list[Check]:
        drive, scenario, player = self._drive, self._scenario, self._player
        if hardware and any(fault.kind == "restart" for fault in scenario.fault):
            raise UsageError("the bench can restart only a daemon that it started. Remove that fault, or --unit.")
        keys = read_text(hardware.key_file, "the fleet key") if hardware and hardware.key_file else None
        peer = Peer(drive.setup, keys, secrets.randbits(32), delayed(self._reference, -scenario.peer_gap_s))
        warm_up(drive.setup)
        with RunWriter(out_dir) as writer, contextlib.ExitStack() as stack:
            writer.add_node(drive.setup.settings, drive.reference, self._shift_s)
            writer.add_node(peer.settings, drive.reference, self._shift_s - scenario.peer_gap_s)
            link = stack.enter_context(udp_socket(hardware.listen if hardware else "127.0.0.1:0", "--listen"))
            name, air = drive.setup.settings.node.name, None
            if self.closes_loop:
                listen = {name: hardware.radio} if hardware else {}
                air = RadioProcess(player, self._air_plan(peer), out_dir / "rig" / "radio.log", listen)
                stack.callback(air.close)
                air.wait_until_ready()
            if hardware:
                can, gnss, address = *self._wire(hardware, stack), hardware.unit
                commands = air.heard[name] if air else self._listen(hardware.radio, stack)
            else:
                unit = self._start_unit(out_dir / "rig", link, overrides, stack, air.address(name) if air else None)
                can, gnss, address = unit.can, unit.gnss, unit.address
                commands = air.heard[name] if air else unit.radio.heard
            self._began_s = player.now_s() + LEAD_IN_S
            self._zero_s = self._first_s + self._shift_s - self._began_s
            zero_log_s = (drive.can.first_s or 0.0) - self._began_s
            send = functools.partial(self._send, can)
            player.follow(timeline(self._events(), zero_log_s, send, gnss.write if gnss else lambda _: None))
            to_radio = self._wire_peer(peer, air, stack) if air else None
            self._act_as_peer(peer, link, destination(link, address, "--unit"), to_radio, Forger(keys))
            end_s = self._began_s + self.duration_s
            player.run(end_s - player.now_s(), lambda: show(player.now_s() / end_s))
            player.clear()
            radio, answers = air.finish() if air else (None, {})
            heard = [Heard(at_s + self._zero_s, command) for at_s, command in commands if command.peer == NAME]
            stack.close()
            samples_s = np.array(self._samples_s) + self._zero_s
            span_s = self._began_s + self._zero_s, end_s + self._zero_s
            steps = self._peer_steps
            checks = judge(scenario, drive.setup, self._reference, span_s, heard, samples_s, peer, steps, radio)
            for each in heard:
                write_answered(writer, name, Step(each.command.time_s, None, [each.command]), answers)
            for step in steps:
                write_answered(writer, NAME, step, answers)
            if radio:
                writer.describe_radio(radio)
            writer.finish(command="bench", checks=checks)
        return checks

    def _air_plan(self, peer: Peer) -> AirPlan:
        setup, faults = self._drive.setup, self._scenario.radio_fault
        name = setup.settings.node.name
        ahead_s = self._first_s + self._shift_s - float(peer.reference["time_s"][0])  # The radio counts from there.
        model = RadioModel(
            seed=self._scenario.radio_seed,
            shadowing_db=setup.settings.beam.shadowing_db,  # Like the path loss, it is as the unit is told.
            reading_delay_s=0.0,  # The way through the sockets is its delay.
        )
        stations = [
            Station(name, self._reference, setup.settings.beam, setup.codebook),
            Station(NAME, peer.reference, peer.settings.beam),
        ]
        faults = tuple(msgspec.structs.replace(fault, at_s=ahead_s + fault.at_s) for fault in faults)
        return AirPlan(stations, with_faults(model, name, faults), faults)

    def _listen(self, address: str, stack: contextlib.ExitStack) -> list[tuple[float, BeamCommand]]:
        return stack.enter_context(contextlib.closing(RadioListener(self._player, address))).heard

    def _wire_peer(self, peer: Peer, air: RadioProcess, stack: contextlib.ExitStack) -> socket.socket:
        """Start the radio, and give the peer a line to it like the unit's."""
        line = stack.enter_context(udp_socket())
        line.connect(air.addresses[NAME])

        def read() -> None:
            with contextlib.suppress(ConnectionError):
                reply, now_s = msgspec.json.decode(line.recv(LARGEST_COMMAND)), self._player.now_s()
                levels_db = reply["snr_db"], tuple(reply["probes_db"])
                peer.linker.beams.read(Reading(now_s, reply["peer"], reply["command_s"], *levels_db))

        self._player.readers[line] = read
        air.begin(self._zero_s)
        return line

    def _wire(self, hardware: Hardware, stack: contextlib.ExitStack) -> tuple[Pty | CanPort, Pty | SerialPort | None]:
        can = Pty(Path(hardware.can.channel)) if hardware.can.interface == "pty" else CanPort(hardware.can)
        stack.callback(can.close)
        gnss = None
        if port := hardware.serial:
            gnss = Pty(Path(port.removeprefix("pty:"))) if port.startswith("pty:") else SerialPort(port, hardware.baud)
            stack.callback(gnss.close)
        elif self._drive.nmea:
            raise UsageError("the drive's fixes are NMEA. Name the port that leads to the unit with --serial.")
        return can, gnss

    def _start_unit(
        self,
        folder: Path,
        link: socket.socket,
        overrides: Sequence[str],
        stack: contextlib.ExitStack,
        radio: str | None,
    ) -> Unit:
        unit = Unit(self._player, Path(self._drive.setup.source), folder, overrides)
        stack.callback(unit.close)
        unit.link_to(f"127.0.0.1:{link.getsockname()[1]}")
        unit.settings |= {"beam.driver.address": radio} if radio else {}
        if not self._drive.nmea:
            del unit.settings["gnss.port"]
        start_all(self._player, unit)
        began_s = self._player.now_s() + LEAD_IN_S
        for fault in self._scenario.fault:
            if fault.kind == "restart":
                self._player.at(began_s + fault.at_s, lambda: unit.stop(signal.SIGKILL))
                self._player.at(began_s + fault.at_s + 0.1, unit.start)
        return unit

    def _events(self) -> Iterator[Event]:
        for event in self._drive.events():
            if type(event) is NmeaBytes:
                event = NmeaBytes(event.time_s, redated(event.data, self._shift_s))
            if spoilt := self._injector.event(event.time_s - (self._drive.can.first_s or 0.0), event):
                yield spoilt

    def _send(self, can: Pty | CanPort, frame: Frame) -> None:
        if any(type(sample) is ImuSample for sample in self._sensors.frame(frame)):
            self._samples_s.append(self._player.now_s())
        can.send(frame)

    def _act_as_peer(
        self, peer: Peer, link: socket.socket, address: tuple[str, int], radio: socket.socket | None, forger: Forger
    ) -> None:
        player, unit = self._player, self._drive.setup.settings.node.name

        def send(data: bytes) -> None:
            with contextlib.suppress(OSError):
                link.sendto(data, address)

        def step() -> None:
            now_s = player.now_s()
            self._peer_steps.append(made := peer.step(now_s + self._zero_s))
            if radio:
                with contextlib.suppress(OSError):
                    for command in made.commands:
                        radio.send(msgspec.json.encode(command))
            assert made.datagram is not None  # The peer always has a pose.
            for told in forger.with_lies(made.datagram, unit, self._injector.active(now_s - self._began_s)):
                for delay_s, data in self._injector.datagram(now_s - self._began_s, told):
                    player.at(now_s + delay_s, functools.partial(send, data))
            player.at((math.floor(now_s * RATE_HZ) + 1) / RATE_HZ, step)

        player.readers[link] = lambda: peer.linker.receive(player.now_s() + self._zero_s, link.recv(4096))
        player.at(self._began_s, step)
