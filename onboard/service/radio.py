"""Hands commands to a driver and takes its replies, in such a way that a slow or dead radio never stalls the loop."""

import asyncio
import contextlib
import math
import os
import select
import threading
import time
from collections.abc import Sequence

from onboard.beam.command import BeamCommand, Limit, LinkState
from onboard.config.settings import Settings
from onboard.service.device import RETRY_S, STEADY_S, Device
from onboard.service.drivers import make_driver
from onboard.service.inbox import BATCH, Inbox, Sink
from onboard.support.journal import Journal

POLL_S = 0.05
QUICK_POLL_S = 0.001  # of a driver with nothing to wait on, while its readings steer
CLOSE_S = 1.5
RECOVERY_S = 1.0  # without an error, before the radio counts as up again
REOPEN_S = (0.0, *RETRY_S)  # at once after a steady spell, so that one fault costs no command
MAX_WAITING = 64


class Radio:
    def __init__(self, settings: Settings) -> None:
        self._driver = make_driver(settings)
        self.device = Device(f"Radio ({settings.beam.driver and settings.beam.driver.kind})")
        self._inbox, self._steers = Inbox(self._driver, settings), settings.beam.feedback != "none"
        self._waiting: dict[str, tuple[BeamCommand, float]] = {}  # the newest for each peer, and when it lapses
        self._linked: set[str] = set()  # the peers whose last command to the driver had a beam
        self._lock = threading.Lock()  # also held while the control loop is in the driver
        self._bell, self._rope = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)  # wakes the thread
        self._loop: asyncio.AbstractEventLoop | None = None
        self._watched: int | None = None  # the control loop's own copy of the descriptor that it waits on
        self._inline = False  # the thread has lent the driver to the control loop
        self._inline_error: Exception | None = None
        self._closing = False
        self._lapses_s = 0.0  # when the radio must be silenced, if it cannot do that by itself
        self._failed_s = self._polled_s = -math.inf
        self._thread = threading.Thread(target=self._work, name="radio", daemon=True)

    def listen(self, sink: Sink, journal: Journal) -> None:
        """Have each reading passed to `sink` in the running loop, and never from within `send`."""
        self._loop = asyncio.get_running_loop()
        self._inbox.connect(sink, journal)

    def start(self) -> None:
        self._thread.start()

    def send(self, commands: Sequence[BeamCommand]) -> None:
        now_s = time.monotonic()
        with self._lock:
            if self._inline and self._send_inline(commands, now_s):
                return
            for command in commands:
                self._waiting[command.peer] = command, now_s + _life_s(command)
            while len(self._waiting) > MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
        if not self._closing:
            self._ring()

    def close(self) -> None:
        """Turn the transmitter off, waiting a little for a slow radio."""
        if self._closing:
            return
        self._unwatch()
        self._inbox.disconnect()
        with self._lock:
            self._inline, self._closing = False, True
        self._ring()
        if self._thread.is_alive():
            self._thread.join(CLOSE_S)
        if not self._thread.is_alive():
            os.close(self._bell)
            os.close(self._rope)

    def _ring(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._rope, b"!")

    def _send_inline(self, commands: Sequence[BeamCommand], now_s: float) -> bool:
        """Returns whether they went."""
        try:
            if self._steers:
                self._inbox.collect()  # What has come so far cannot answer these.
            if not self._driver.honours_expiry:
                self._note_lapse([(command, now_s + _life_s(command)) for command in commands])
            self._deliver(commands)
            if now_s >= self._polled_s + POLL_S:
                self._poll()
        except Exception as error:
            self._hand_back(error)
        return self._inline

    def _watch(self) -> None:
        """Called in the control loop whenever the driver changes hands."""
        with self._lock:
            self._unwatch()
            try:
                if self._inline and self._loop and (descriptor := self._driver.reply_descriptor()) is not None:
                    self._watched = os.dup(descriptor)  # The thread may close the driver's at any time.
                    self._loop.add_reader(self._watched, self._on_readable)
            except Exception as error:
                self._hand_back(error)

    def _on_readable(self) -> None:
        with self._lock:
            try:
                if self._inline:
                    self._inbox.collect(wake=False)
            except Exception as error:
                self._hand_back(error)
        self._inbox.hand_over()

    def _hand_back(self, error: Exception) -> None:
        """To the thread, as closing and opening may block."""
        self._unwatch()
        self._inline_error, self._inline = error, False
        self._ring()

    def _unwatch(self) -> None:
        if self._loop and self._watched is not None:
            self._loop.remove_reader(self._watched)
            os.close(self._watched)
        self._watched = None

    def _work(self) -> None:
        last_try, failures = False, 0
        while not last_try:
            last_try, began_s = self._closing, time.monotonic()
            try:
                self._driver.open()
                self._serve()
                return
            except Exception as error:  # Other people's drivers raise anything.
                self._failed_s = time.monotonic()
                self.device.down(error)
            finally:
                with contextlib.suppress(Exception):
                    self._driver.close()
            failures = 0 if self._failed_s - began_s > STEADY_S else min(failures + 1, len(REOPEN_S) - 1)
            time.sleep(0.0 if self._closing else REOPEN_S[failures])

    def _serve(self) -> None:
        driver = self._driver
        # With nothing for the loop to wait on, only this thread can look for readings between two commands.
        inline = driver.never_blocks and (not self._steers or driver.reply_descriptor() is not None)
        self._lapses_s = 0.0
        asked_s = -math.inf  # when a command last went
        rest = False  # A flood, or a descriptor that is always ready, must leave time for the loop.
        while True:
            descriptor = driver.reply_descriptor()
            eager = self._steers and time.monotonic() < asked_s + RECOVERY_S
            quick = rest or (eager and descriptor is None)
            ready = self._wait(None if rest else descriptor, 0.0 if inline else QUICK_POLL_S if quick else POLL_S)
            with self._lock:
                waiting, self._waiting, closing = self._waiting, {}, self._closing
            now_s = time.monotonic()
            if not closing and (ready or rest or eager or now_s >= self._polled_s + POLL_S):
                rest = not 0 < self._poll() < BATCH and ready  # before sending: what has come cannot answer these
            if self._has_lapsed():
                driver.off()
                self._lapses_s = math.inf
            now_s = time.monotonic()
            fresh = [(command, until_s) for command, until_s in waiting.values() if until_s > now_s]
            if self._note_lapse(fresh):
                asked_s = now_s
            self._deliver([command for command, _ in fresh])
            if closing:
                driver.off()
                return
            if inline:
                self._lend()

    def _lend(self) -> None:
        """The control loop has the driver until it fails there, its commands lapse, or we close."""
        with self._lock:
            if self._waiting or self._closing:
                return
            self._set_inline(True)
        while self._inline:
            self._wait(None, None if self._driver.honours_expiry else POLL_S)
            with self._lock:
                if self._inline and self._has_lapsed():
                    self._set_inline(False)
        with self._lock:
            error, self._inline_error = self._inline_error, None
        if error:
            raise error

    def _set_inline(self, inline: bool) -> None:
        self._inline = inline
        if self._loop:
            self._loop.call_soon_threadsafe(self._watch)

    def _note_lapse(self, commands: Sequence[tuple[BeamCommand, float]]) -> bool:
        """Each command comes with when it lapses. Returns whether any has the radio send."""
        if on := [until_s for command, until_s in commands if command.state is not LinkState.OFF]:
            self._lapses_s = max(on)
        return bool(on)

    def _has_lapsed(self) -> bool:
        return not self._driver.honours_expiry and time.monotonic() > self._lapses_s

    def _wait(self, descriptor: int | None, timeout_s: float | None) -> bool:
        """For commands, the end, or replies. Returns whether there are replies."""
        watched = [self._bell] if descriptor is None else [self._bell, descriptor]
        ready = select.select(watched, [], [], 0.0 if self._closing else timeout_s)[0]
        if self._bell in ready:
            os.read(self._bell, 1 << 16)
        return descriptor in ready

    def _deliver(self, commands: Sequence[BeamCommand]) -> None:
        if commands := self._for_driver(commands):
            self._inbox.sent(commands)
            self._driver.send(commands)
        if not self.device.is_up and time.monotonic() > self._failed_s + RECOVERY_S:
            self.device.up()

    def _for_driver(self, commands: Sequence[BeamCommand]) -> list[BeamCommand]:
        """A radio with one link may fall silent at any `off`. So those go first, and only where they are news."""
        ends, beams = [], []
        for command in commands:
            if command.state is not LinkState.OFF:
                self._linked.add(command.peer)
                beams.append(command)
            elif command.peer in self._linked or command.limit != Limit.UNSERVED or self._driver.takes_refusals:
                self._linked.discard(command.peer)
                ends.append(command)
        return ends + beams

    def _poll(self) -> int:
        self._polled_s = time.monotonic()
        return self._inbox.collect()


def _life_s(command: BeamCommand) -> float:
    return math.inf if command.expires_s is None else command.expires_s - command.time_s
