"""A real daemon on ptys and loopback, measured from outside."""

import contextlib
import functools
import gc
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.common import Row, cpu_s, memory_mb
from benchmarks.company import Companion, Company
from onboard.beam.command import LinkState
from onboard.bench.rig.player import LARGEST_COMMAND, Action, Player, decode_command, timeline, udp_socket
from onboard.bench.rig.unit import Unit, start_all
from onboard.core.events import Frame
from onboard.core.pose import Pose
from onboard.node.warmup import warm_up
from onboard.peers.keys import Keys
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel, ImuModel

SETTLE_S = 4.0
LAST_ID = 0x101  # of the IMU's frames
KEYS = Keys(bytes(range(32))).text()


class Load(NamedTuple):
    feedback: str = "probes"
    links: int = 1
    peers: int = 1
    imu_hz: float = 100.0
    others_hz: int = 0  # frames that the node has no use for
    bare: bool = False  # the relay stands in for the daemon
    seconds: float = 8.0


class Result(NamedTuple):
    ready_s: float
    core: float
    memory_mb: float
    median_ms: float
    p99_ms: float
    tracking_hz: float  # commands
    readings_hz: float
    reporting: int  # peers that send the daemon reports, at the end


class Rig:
    """Plays a drive, the peers and the radio to a daemon."""

    def __init__(self, stack: contextlib.ExitStack, folder: Path, load: Load) -> None:
        self._load, seconds = load, SETTLE_S + load.seconds
        car = CarModel(imu=ImuModel(rate_hz=load.imu_hz))
        (self._drive,) = simulate(Scenario(cars=(car,), duration_s=seconds + 1, parked_s=0.0))
        (self._drive.write(folder) / "fleet.key").write_text(KEYS)
        setup = msgspec.structs.replace(self._drive.setup().changed("beam", feedback=load.feedback), keys=KEYS)
        warm_up(setup)
        self._company, self._player = Company(setup, self._drive, load.links, load.peers, seconds), Player()
        self._unit = unit = Unit(self._player, folder / "vehicle.toml", folder / "live")
        stack.callback(unit.close)
        self._link = stack.enter_context(udp_socket())
        self._address = "127.0.0.1", int(unit.address.partition(":")[2])
        unit.link_to(f"127.0.0.1:{self._link.getsockname()[1]}")
        unit.settings |= {"link.key_file": "fleet.key", "beam.feedback": load.feedback}
        self._player.readers |= {unit.radio.socket: self._obey, self._link: self._hear}
        self._written_s, self._tracking_s, self._readings, self._lead_s = list[float](), list[float](), 0, 0.0

    def run(self) -> Result:
        player, seconds = self._player, self._load.seconds
        gc.freeze()
        ready_s, pid = self._start(), self._unit.process.pid
        self._play()
        player.run(SETTLE_S)
        self._tracking_s, self._readings, before_s = [], 0, cpu_s(pid)
        player.run(seconds)
        core, heard_s = (cpu_s(pid) - before_s) / seconds, np.array(self._tracking_s)
        if not len(heard_s):
            raise SystemExit(f"No link tracked. The daemon's log:\n{self._unit.log.read_text()}")
        answered = np.searchsorted(self._written_s, heard_s) - 1
        latency_ms = 1000 * (heard_s - np.array(self._written_s)[answered])[np.diff(answered, prepend=-1) > 0]
        reporting = sum(bool(partner.linker.beams.reports) for partner in self._company.partners)
        rates_hz = len(heard_s) / seconds, self._readings / seconds
        return Result(
            ready_s, core, memory_mb(pid, "VmHWM"), *np.percentile(latency_ms, [50, 99]), *rates_hz, reporting
        )

    def _start(self) -> float:
        unit, began_s = self._unit, self._player.now_s()
        if self._load.bare:
            command = [sys.executable, "-m", "benchmarks.relay", unit.can.path, unit.radio.address.partition(":")[2]]
            unit.process = subprocess.Popen(command, stdout=subprocess.PIPE)
            with unit.process.stdout as said:
                said.readline()
        else:
            start_all(self._player, unit)
        return self._player.now_s() - began_s

    def _play(self) -> None:
        player, company, unit = self._player, self._company, self._unit
        self._lead_s = lead_s = self._drive.start_s - player.now_s()  # of true time over the player's
        player.follow(timeline(self._drive.events(), lead_s, self._send, unit.gnss.write))
        player.follow(self._other_frames(player.now_s()))
        player.follow(
            (at_s - lead_s, functools.partial(self._link.sendto, data, self._address))
            for at_s, data in company.overheard
        )
        player.follow(
            (at_s - lead_s, functools.partial(self._step, company.partners[k], pose))
            for at_s, k, pose in company.turns(company.partners)
        )

    def _other_frames(self, from_s: float) -> Iterator[tuple[float, Action]]:
        for k in range(round(self._load.others_hz * (SETTLE_S + self._load.seconds))):
            frame = Frame(0, "", 0x300 + k % 60, False, bytes(8))
            yield from_s + k / self._load.others_hz, functools.partial(self._unit.can.send, frame)

    def _send(self, frame: Frame) -> None:
        if frame.can_id == LAST_ID:
            self._written_s.append(self._player.now_s())
        self._unit.can.send(frame)

    def _step(self, partner: Companion, pose: Pose) -> None:
        self._link.sendto(partner.step(self._player.now_s() + self._lead_s, pose, self._company.radio), self._address)

    def _hear(self) -> None:
        data, time_s = self._link.recv(2048), self._player.now_s() + self._lead_s
        for partner in self._company.partners:
            partner.linker.receive(time_s, data)

    def _obey(self) -> None:
        port = self._unit.radio.socket
        data, sender = port.recvfrom(LARGEST_COMMAND)
        now_s, command = self._player.now_s(), decode_command(data)
        if command.state is LinkState.TRACKING:
            self._tracking_s.append(now_s)
        answer = self._company.radio.command(self._drive.name, now_s + self._lead_s, command)
        if self._load.feedback != "none" and answer and (reading := answer.reading):
            reply = {key: getattr(reading, key) for key in ("peer", "command_s", "snr_db", "probes_db")}
            self._readings += 1
            self._player.at(
                reading.time_s - self._lead_s, functools.partial(port.sendto, msgspec.json.encode(reply), sender)
            )


def run(folder: Path, load: Load) -> Result:
    with contextlib.ExitStack() as stack:
        return Rig(stack, folder, load).run()


def latency(folder: Path, drives: Path) -> Iterator[Row]:
    relay = run(folder, Load(bare=True, seconds=12.0))
    yield Row("A bare asyncio relay's latency", f"median {relay.median_ms:.2f} ms, p99 {relay.p99_ms:.2f} ms")
    for feedback, what in (("none", "Last IMU frame to its command, open loop"), ("probes", "The same with probes")):
        ours = run(folder, Load(feedback, seconds=12.0))
        median, p99 = ours.median_ms / relay.median_ms, ours.p99_ms / relay.p99_ms
        measured = f"median {median:.1f} times the relay's, p99 {p99:.1f} times ({ours.median_ms:.2f} and "
        yield Row(what, f"{measured}{ours.p99_ms:.2f} ms); {ours.core:.1%} of a core", "a median of 3", median <= 3)


def crowd(folder: Path, drives: Path) -> Iterator[Row]:
    ours = run(folder, Load(links=8, peers=32))
    measured = (
        f"{ours.core:.0%} of a core; {ours.tracking_hz:.0f} tracking commands and {ours.readings_hz:.0f} readings a "
        f"second, and {ours.reporting} peers report"
    )
    whole = min(ours.tracking_hz, ours.readings_hz) > 760 and ours.reporting == 8
    yield Row("8 links with probes and 32 peers, at 100 Hz", measured, "half a core", whole and ours.core <= 0.5)
    yield Row("Start to ready, with probes", f"{ours.ready_s:.1f} s", "3 s", ours.ready_s <= 3)
    yield Row("Peak memory with those links and peers", f"{ours.memory_mb:.0f} MB", "250 MB", ours.memory_mb <= 250)


def buses(folder: Path, drives: Path) -> Iterator[Row]:
    busy, adapter = (run(folder, Load("none", others_hz=2000, bare=bare, seconds=5.0)) for bare in (False, True))
    measured = f"{busy.core:.1%} of a core, of which waking to read the adapter takes {adapter.core:.1%}"
    yield Row("One open link, with 2000 other frames a second", measured, "10%", busy.core <= 0.1)
    fast = run(folder, Load("none", links=8, peers=32, imu_hz=1000.0, seconds=5.0))
    measured = f"{fast.core:.0%} of a core, {fast.tracking_hz:.0f} commands a second"
    yield Row(
        "A 1 kHz IMU, 8 open links and 32 peers", measured, "keeps up", fast.core < 0.9 and fast.tracking_hz > 760
    )
