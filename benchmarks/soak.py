"""Two daemons among buildings for twenty minutes, with probes and then without feedback. They meet a flood of junk, a
frozen broker and a full disk, and in turn each lie, each fault of the radio, and a car of release 0.2.0.

It mounts a small tmpfs, so run it as root or under `unshare -rm`.
"""

import contextlib
import functools
import gc
import itertools
import os
import random
import signal
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import numpy as np

from benchmarks.common import Row, memory_mb
from benchmarks.live import KEYS
from benchmarks.mosquitto import Mosquitto
from onboard.bench.forgery import Forger
from onboard.bench.rig.air import AirPlan, RadioProcess
from onboard.bench.rig.player import Action, Player, timeline, udp_socket
from onboard.bench.rig.unit import Unit, start_all
from onboard.lab.faults.convoy import Convoy, Feedback
from onboard.lab.faults.judge import Judge
from onboard.lab.faults.outcome import ALLOWED_RATIO, CLAIMED, RECOVERY_S, TARGET
from onboard.lab.faults.watch import Breach, Watch
from onboard.node.linker import Step
from onboard.peers.wire import LONGEST
from onboard.sim.drive import Scenario, simulate
from onboard.sim.faults import Fault, Lie, RadioFault, RadioKind
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station
from onboard.sim.radio_faults import with_faults
from onboard.sim.variety import TOWN_CAR

MINUTES = int(os.environ.get("SOAK_MINUTES", "20"))
FEEDBACKS = os.environ.get("SOAK_FEEDBACK", "probes,none").split(",")
JUNK_HZ = 2000
SETTLE_S, FIRST_FAULT_S, FAULT_EVERY_S, FAULT_S = 10.0, 22.0, 15.0, 3.0
BYSTANDER, BYSTANDER_M = "0.2.0", 20.0
PROBE_JITTER = 1.1  # on the budget, as commands are timed by their arrival


class Soak:
    """The rig passes on what the follower sends by UDP, so that it can lie to the leader."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback, self._player, self._forger, self._zero_s = feedback, Player(), Forger(KEYS), 0.0
        self._end_s = SETTLE_S + 60 * MINUTES
        self._drives = simulate(Scenario(cars=(TOWN_CAR, TOWN_CAR), duration_s=self._end_s + 1, parked_s=0.0))
        self._model = RadioModel(reading_delay_s=0.0)  # The way through the sockets is its delay.
        beam = {"feedback": f'"{feedback}"', "min_width_deg": 6, "shadowing_db": self._model.shadowing_db}
        beam |= {"mount_sd_deg": self._model.mount_sd_deg} if feedback == "none" else {}
        self._overrides = [f"beam.{key}={value}" for key, value in beam.items()]
        self._setups = [drive.setup(self._overrides) for drive in self._drives]
        self._lies, self._radio_faults, self._bystanders_s = list[Fault](), list[RadioFault](), list[float]()
        kinds = [*get_args(Lie), BYSTANDER, *(get_args(RadioKind) if feedback != "none" else ())]
        times_s = np.arange(FIRST_FAULT_S, self._end_s - FAULT_EVERY_S, FAULT_EVERY_S).tolist()
        for turn, (at_s, kind) in enumerate(zip(times_s, itertools.cycle(kinds), strict=False)):
            if kind == BYSTANDER:
                self._bystanders_s.append(at_s)
            elif kind in get_args(Lie):
                self._lies.append(Fault(kind, at_s, FAULT_S))
            else:
                knock_deg = 25.0 * (-1) ** (turn // len(kinds))  # there and back
                self._radio_faults.append(RadioFault(kind, at_s, FAULT_S, knock_deg if kind == "knock" else None))

    def rows(self, folder: Path) -> Iterator[Row]:
        with contextlib.ExitStack() as stack:
            broker, air, units = self._start(stack, folder)
            self._player.run(SETTLE_S)
            memory = []
            for minute in range(MINUTES):
                broker.process.send_signal(signal.SIGSTOP if minute % 4 < 2 else signal.SIGCONT)
                self._player.run(60.0, lambda: not all(unit.is_ready() for unit in units))
                memory.append([memory_mb(unit.process.pid) for unit in units])
            logs = [unit.log.read_text() for unit in units]
            for unit in units:
                unit.stop()
            yield from self._link_rows(air)
        met = all("No space left" in log and "MQTT mqtt" in log and "is down" in log for log in logs)
        met = met if MINUTES >= 3 else None  # The disk takes that long to fill.
        lines = max(log.count("\n") for log in logs)
        yield Row("Both daemons met the full disk and the frozen broker", f"{lines} log lines at most", "", met)
        early, late = np.array(memory[min(2, MINUTES - 1)]), np.array(memory[-1])
        measured = f"{early.max():.1f} MB after {min(3, MINUTES)} minutes, {late.max():.1f} MB at the end"
        yield Row("Resident memory", measured, "flat", bool((late - early).max() < 2) if MINUTES > 3 else None)

    def _start(self, stack: contextlib.ExitStack, folder: Path) -> tuple[Mosquitto, RadioProcess, list[Unit]]:
        player, drives = self._player, self._drives
        (disk := folder / "disk").mkdir(parents=True)
        (folder / "fleet.key").write_text(KEYS)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], check=True)
        stack.callback(subprocess.run, ["umount", disk], check=False)
        broker, port = stack.enter_context(contextlib.closing(Mosquitto(folder))), stack.enter_context(udp_socket())
        stations = [Station.of(setup, drive.truth) for setup, drive in zip(self._setups, drives, strict=True)]
        model = with_faults(self._model, drives[0].name, self._radio_faults)
        air = RadioProcess(player, AirPlan(stations, model, tuple(self._radio_faults)), folder / "radio.log")
        stack.callback(air.close)
        units = []
        for drive in drives:
            home = drive.write(folder / drive.name)
            units.append(unit := Unit(player, home / "vehicle.toml", home / "live", self._overrides))
            stack.callback(unit.close)
            unit.settings |= {"link.key_file": "../fleet.key", "link.mqtt.url": broker.url}
            unit.settings |= {
                "record.directory": str(disk / drive.name),
                "beam.driver.address": air.address(drive.name),
            }
        units[0].link_to(units[1].address)
        units[1].link_to(f"127.0.0.1:{port.getsockname()[1]}")
        start_all(player, *units)
        air.wait_until_ready()
        gc.freeze()
        self._zero_s, targets = player.now_s() + 0.3, [("127.0.0.1", int(u.address.partition(":")[2])) for u in units]
        air.begin(drives[0].start_s - self._zero_s)
        player.readers[port] = functools.partial(self._pass_on, port, targets)
        player.follow(self._flood(port, targets))
        for unit, drive in zip(units, drives, strict=True):
            player.follow(timeline(drive.events(), drive.start_s - self._zero_s, unit.can.send, unit.gnss.write))
        return broker, air, units

    def _flood(self, port: socket.socket, targets: list[tuple[str, int]]) -> Iterator[tuple[float, Action]]:
        dice = random.Random(0)
        for k in range(round(JUNK_HZ * self._end_s)):
            data = dice.choice((b"", b"VX\1", b"VX\2")) + dice.randbytes(dice.randrange(500))
            yield self._zero_s + k / JUNK_HZ, functools.partial(port.sendto, data, targets[k // 10 % 2])

    def _pass_on(self, port: socket.socket, targets: list[tuple[str, int]]) -> None:
        data, since_s = port.recv(LONGEST), self._player.now_s() - self._zero_s
        lies = [lie for lie in self._lies if lie.at_s <= since_s < lie.end_s]
        for told in self._forger.with_lies(data, self._drives[0].name, lies):
            port.sendto(told, targets[0])
        if any(0 <= since_s - at_s < FAULT_S for at_s in self._bystanders_s):
            for target in targets:
                port.sendto(self._forger.old_bystander(data, BYSTANDER_M), target)

    def _link_rows(self, air: RadioProcess) -> Iterator[Row]:
        radio, _ = air.finish()
        names, tracks, breaches, counts, gaps_s = [drive.name for drive in self._drives], [], [], [], []
        for setup, name, peer in zip(self._setups, names, reversed(names), strict=True):
            watch = Watch(setup.changed("beam", probes_per_s=PROBE_JITTER * setup.settings.beam.probes_per_s), peer)
            for at_s, command in air.heard[name]:
                try:
                    watch.check(at_s - self._zero_s + radio.start_s, Step(command.time_s, None, [command]))
                except Breach as breach:
                    breaches.append(str(breach))
            tracks.append(watch.tracking())
            since_s = tracks[-1]["time_s"] - radio.start_s
            counts += np.histogram(since_s, SETTLE_S + 60 * np.arange(MINUTES + 1))[0].tolist()
            # A peer whose every message is refused as a lie is dropped, and rightly gets no commands.
            lied = sum((since_s[:-1] >= lie.at_s) & (since_s[:-1] < lie.end_s) for lie in self._lies)
            gaps_s.append(np.diff(since_s)[(since_s[:-1] > SETTLE_S) & (lied == 0)].max())
        measured = (
            f"{min(counts) / 60:.1f} commands a second in the worst minute; longest gap {1000 * max(gaps_s):.0f} ms"
        )
        yield Row(f"Soak: {MINUTES} minutes, feedback {self._feedback}", measured, "they flow", min(counts) > 95 * 60)
        yield Row("Commands over a limit, or not finite", "; ".join(set(breaches)) or "None", "none", not breaches)
        faults = sorted([*self._lies, *self._radio_faults], key=lambda fault: fault.at_s)
        truths = {drive.name: drive.truth for drive in self._drives}
        outcome = Judge(Convoy(0, self._feedback), truths, [[(0, fault)] for fault in faults]).outcome(tracks, radio)
        measured = f"{max(outcome.recoveries_s):.1f} s at most, after {len(outcome.recoveries_s)} faults"
        yield Row("Tracking again", measured, f"{RECOVERY_S:g} s", not outcome.breaches)
        claimed, most = outcome.tally(CLAIMED), ALLOWED_RATIO * TARGET
        share = claimed.samples / sum(tally.samples for tally in outcome.tallies.values())
        measured = f"{claimed.outage:.1e}, in {share:.0%} of the time"
        yield Row("Outage while claimed, lies apart", measured, f"{most:.1e}", claimed.outage <= most)


def measure(folder: Path, drives: Path) -> Iterator[Row]:
    if MINUTES < 1 or not set(FEEDBACKS) <= set(get_args(Feedback)):
        raise SystemExit("Give SOAK_MINUTES as 1 or more, and SOAK_FEEDBACK as a list such as probes,snr,none.")
    for turn, feedback in enumerate(FEEDBACKS):
        yield from Soak(feedback).rows(folder / str(turn))
