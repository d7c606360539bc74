"""The live shell: devices feed a node, and its steps go to the radio and the peers."""

import asyncio
import contextlib
import gc
import logging
import secrets
import signal
import time
from collections import deque
from typing import Any

import msgspec
import uvloop

from onboard import __version__
from onboard.beam.command import BeamCommand
from onboard.beam.states import OFF
from onboard.config.calibration_file import load_calibration
from onboard.config.setup import Setup
from onboard.core.events import Datagram, Event, Reading, Stop, Tick
from onboard.core.neighbour import Neighbour
from onboard.core.pose import FIXED
from onboard.node.node import Node
from onboard.node.warmup import warm_up
from onboard.recording.format import MOST_SNR_DB, Measured
from onboard.service import upkeep
from onboard.service.host_clock import read_host_clock
from onboard.service.inbox import Reason
from onboard.service.inputs import make_inputs
from onboard.service.links import make_links
from onboard.service.notify import Notifier
from onboard.service.radio import Radio
from onboard.service.recorder import Recorder
from onboard.service.timing import LoopTiming
from onboard.support.errors import NOTES, OnboardError, UsageError
from onboard.support.journal import Notice

STATUS_VERSION = 1
CHORES_S = 0.25
TIMER_STEP_S = 1e-3
GRACE_S = 3.0  # after the start, before a starved stage is worth a warning
REMIND_S = 60.0
MEASURED_LASTS_S = 1.0
log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, setup: Setup) -> None:
        settings = setup.settings
        calibration, complaint = load_calibration(setup)
        if complaint:
            log.warning("%s", complaint)
        self.node = Node(setup, session=secrets.randbits(32), calibration=calibration, with_messages=False)
        try:
            ignores = None if settings.record.directory else self.node.sensors.ignores
            self._inputs = make_inputs(settings, self.feed, ignores)
            self._links = make_links(settings.link, self._hear)
            self._radio = Radio(settings) if settings.beam.driver else None
        except UsageError as error:
            raise UsageError(f"{setup.source}: {error}") from None
        folder = settings.record.directory
        self._recorder = folder and Recorder(settings.record, folder, self.node)
        self._devices = [part.device for part in (*self._inputs, *self._links, self._radio, self._recorder) if part]
        self._notifier, self._timing = Notifier(), LoopTiming()
        self._ending = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._failure: BaseException | None = None
        self._beams: dict[str, BeamCommand] = {}  # in force, by peer
        self._measured: dict[str, Measured] = {}
        self._notices: deque[Notice] = deque(maxlen=20)
        self._began_s = self._chores_s = self._clock_s = self._warned_s = time.monotonic()
        self._warning = ""

    def warm_up(self) -> None:
        """If that means compiling, `systemctl status` says so, and why."""
        with self._notifier.showing(NOTES):
            warm_up(self.node.setup)

    async def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            loop.add_signal_handler(number, self._ending.set)
        async with contextlib.AsyncExitStack() as stack:
            if status := self.node.setup.settings.status:
                from onboard.service.status.server import serve_status

                log.info("The live page is at %s", await stack.enter_async_context(serve_status(status, self.snapshot)))
            jobs = [part.run() for part in (*self._inputs, *self._links)]
            jobs += upkeep.follow_keys(self.node), upkeep.keep_calibration(self.node)
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                self._begin()
                await self._ending.wait()
            finally:
                self._end()
                for task in tasks:
                    task.cancel()
                await asyncio.wait([*tasks, asyncio.create_task(upkeep.store_calibration(self.node))], timeout=2.0)
        if self._failure:
            raise OnboardError(f"the pipeline failed with {self._failure!r}. The radio is off. Please report this.")
        log.info("Stopped.")

    def feed(self, event: Event) -> None:
        if self._ending.is_set() and type(event) is not Stop:
            return
        recorder = self._recorder
        if recorder:
            recorder.block.events.append(event)
        try:
            step = self.node.handle(event)
        except Exception as error:  # The state can no longer be trusted. systemd starts a fresh daemon.
            log.exception("The pipeline failed.")
            self._failure = error
            self._ending.set()
            return
        if step is None:
            return
        if step.commands:
            if self._radio:
                self._radio.send(step.commands)
            self._beams = {command.peer: command for command in step.commands if command.state is not OFF}
            if recorder:
                recorder.note_commands(step.commands)
        node = self.node
        if node.steered(step) and (pose := node.pose):
            now_s = time.monotonic()
            self._timing.steps.append((now_s, now_s - event.time_s))
            if self._links and (datagram := node.message()):  # signed only now that the commands have gone
                for link in self._links:
                    link.send(datagram, pose)
            # Moving the timer costs far less than waking for nothing.
            if self._timer and type(event) is not Tick and now_s < self._chores_s:
                self._timer.cancel()
                self._arm()

    def snapshot(self) -> dict[str, Any]:
        """The body of /status."""
        now_s, node = time.monotonic(), self.node
        time_s = node.sensors.clock.now(now_s)
        measured = {m.peer: m.snr_db for m in self._measured.values() if m.time_s > (time_s or 0) - MEASURED_LASTS_S}
        return {
            "version": STATUS_VERSION,
            "release": __version__,
            "uptime_s": now_s - self._began_s,
            "time_s": time_s,
            "diagnosis": self._diagnosis(),
            **node.health(),
            "devices": {device.label: device.health() for device in self._devices},
            "peers": [_describe(neighbour) for neighbour in node.neighbours],
            "beams": [
                msgspec.structs.asdict(command) | {"measured_snr_db": measured.get(command.peer)}
                for command in self._beams.values()
            ],
            "loop": self._timing.health(now_s),
            "notices": list(self._notices),
        }

    def _begin(self) -> None:
        self._began_s = time.monotonic()
        if self._radio:
            self._radio.listen(self._read, self.node.journal)
            self._radio.start()
        self._tick()
        self._notifier.send("READY=1")
        log.info("Ready: %s, release %s.", self.node.name, __version__)

    def _end(self) -> None:
        self._ending.set()
        self._notifier.send("STOPPING=1")
        self.feed(Stop(time.monotonic()))
        if self._radio:
            self._radio.close()
        if self._recorder:
            self._recorder.close()

    def _hear(self, data: bytes) -> None:
        # Junk goes no further, so that a flood of it cannot fill the recording.
        if not self._recorder or self.node.admits(data):
            self.feed(Datagram(time.monotonic(), data))

    def _read(self, reading: Reading, steers: bool) -> None:
        peer, snr_db = reading.peer, reading.snr_db
        if peer not in self._beams:
            self.node.journal.count(Reason.NO_LINK)
            return
        if steers:
            self.feed(reading)
        if snr_db is None:
            self._measured.pop(peer, None)
        elif abs(snr_db) < MOST_SNR_DB and (time_s := self.node.sensors.clock.now(reading.time_s)) is not None:
            self._measured[peer] = measured = Measured(time_s, peer, snr_db)
            if self._recorder and not steers:
                self._recorder.block.measured.append(measured)

    def _tick(self) -> None:
        """The control loop's own timer. It feeds the watchdog, which therefore fires if the loop hangs."""
        if self._ending.is_set():
            return
        now_s = time.monotonic()
        if now_s >= self._chores_s:
            self._chores_s = now_s + CHORES_S
            self._chores(now_s)
        if now_s >= self.node.tick_due_s:
            self.feed(Tick(now_s))
        self._arm()

    def _arm(self) -> None:
        wait_s = min(self.node.tick_due_s, self._chores_s) - time.monotonic()
        # The loop counts in whole milliseconds, and would spin through what is left of one.
        self._timer = asyncio.get_running_loop().call_later(max(wait_s, 0.0) + TIMER_STEP_S, self._tick)

    def _chores(self, now_s: float) -> None:
        self._notifier.send("WATCHDOG=1")
        self._measured = {peer: measured for peer, measured in self._measured.items() if peer in self._beams}
        if self._recorder:
            self._recorder.flush(now_s)
        for notice in self.node.journal.drain():
            self._notices.append(notice)
            log.info("%s", notice.text)
        if now_s >= self._clock_s:
            self._clock_s = now_s + 1.0
            self.feed(read_host_clock(now_s, self.node.setup.settings.node.clock_synchronised))
            self._tell_state(now_s)

    def _tell_state(self, now_s: float) -> None:
        diagnosis = self._diagnosis()
        links = ", ".join(f"{peer} {command.state}" for peer, command in self._beams.items())
        self._notifier.status(diagnosis or f"Links: {links}")
        gist = "".join(c for c in diagnosis or "" if not c.isdigit())  # less any count of seconds
        if now_s > self._began_s + GRACE_S and (gist != self._warning or (gist and now_s > self._warned_s + REMIND_S)):
            self._warning, self._warned_s = gist, now_s
            log.log(logging.WARNING if diagnosis else logging.INFO, "%s", diagnosis or f"All is well. Links: {links}")

    def _diagnosis(self) -> str | None:
        if fault := self.node.diagnosis(alone=not self._links):
            return fault
        if not self._links:
            return "There is a pose, but no way to reach a peer. Add [link.udp] or [link.mqtt]."
        if not self._radio:
            return "Beams are worked out, but no radio is named. Add [beam.driver]."
        if not self._beams:
            if unserved := self.node.health()["radio"].get("unserved"):
                return f"No link is granted by {', '.join(unserved)}. Check beam.peers and beam.max_links there."
            return "Peers are heard, but none is chosen. Check beam.peers."
        device = self._radio.device
        return None if device.is_up else f"{device.label} is down: {device.detail}. Check [beam.driver] and the radio."


def _describe(peer: Neighbour) -> dict[str, Any]:
    pose = peer.pose
    return {"name": peer.name, "age_s": max(peer.age_s, 0.0), "pose": pose.local(), "fixed": bool(pose.flags & FIXED)}


def run_daemon(setup: Setup) -> None:
    daemon = Daemon(setup)
    daemon.warm_up()
    # What exists now lives for good. Left to the collector, it would be walked in pauses of tens of milliseconds.
    gc.collect()
    gc.freeze()
    gc.set_threshold(700)  # Python's own: many short pauses, and no long one.
    uvloop.run(daemon.run())
