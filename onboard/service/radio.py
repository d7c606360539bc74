"""Hands commands to a driver, in such a way that a slow or dead radio never stalls the loop."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Sequence

from onboard.beam.command import BeamCommand, LinkState
from onboard.config.settings import Settings
from onboard.service.device import RETRY_S, Device
from onboard.service.drivers import make_driver

POLL_S = 0.05
CLOSE_S = 1.5
RECOVERY_S = 1.0  # without an error, before the radio counts as up again
MAX_WAITING = 64


class Radio:
    def __init__(self, settings: Settings) -> None:
        self._driver = make_driver(settings)
        self.device = Device(f"Radio ({settings.beam.driver and settings.beam.driver.kind})")
        self._waiting: dict[str, tuple[BeamCommand, float]] = {}  # the newest for each peer, and when it lapses
        self._news = threading.Condition()
        self._reports: deque[tuple[str, float, float]] = deque(maxlen=1024)
        self._inline = self._closing = False
        self._failed_s = self._polled_s = -math.inf
        self._thread = threading.Thread(target=self._work, name="radio", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def send(self, commands: Sequence[BeamCommand]) -> None:
        if self._inline:
            try:
                self._deliver(commands)
            except Exception as error:
                self._fail(error)
            return
        now_s = time.monotonic()
        with self._news:
            for command in commands:
                life_s = math.inf if command.expires_s is None else command.expires_s - command.time_s
                self._waiting[command.peer] = command, now_s + life_s
            while len(self._waiting) > MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
            self._news.notify()

    def take_reports(self) -> list[tuple[str, float, float]]:
        """Peer, measured SNR, and when it came."""
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def close(self) -> None:
        """Turn the transmitter off, waiting a little for a slow radio."""
        with self._news:
            self._inline, self._closing = False, True
            self._news.notify()
        if self._thread.is_alive():
            self._thread.join(CLOSE_S)

    def _work(self) -> None:
        last_try = False
        while not last_try:
            last_try = self._closing
            try:
                self._driver.open()
                self._serve()
                return
            except Exception as error:  # Other people's drivers raise anything.
                self._fail(error)
            finally:
                with contextlib.suppress(Exception):
                    self._driver.close()
            time.sleep(0.0 if self._closing else RETRY_S[-1])

    def _serve(self) -> None:
        driver = self._driver
        lapses_s = 0.0  # when the radio must be silenced, if it cannot do that by itself
        while True:
            with self._news:
                self._inline = driver.never_blocks and not self._closing
                if not (self._waiting or self._closing):
                    self._news.wait(None if self._inline else POLL_S)
                waiting, self._waiting, closing = self._waiting, {}, self._closing
            now_s = time.monotonic()
            if not driver.honours_expiry and now_s > lapses_s:
                driver.off()
                lapses_s = math.inf
            if self._inline:
                continue  # The loop has newer commands, and sends them itself.
            fresh = [(command, until_s) for command, until_s in waiting.values() if until_s > now_s]
            if on := [until_s for command, until_s in fresh if command.state is not LinkState.OFF]:
                lapses_s = max(on)
            self._deliver([command for command, _ in fresh])
            if closing:
                driver.off()
                return

    def _deliver(self, commands: Sequence[BeamCommand]) -> None:
        if commands:
            self._driver.send(commands)
        if (now_s := time.monotonic()) < self._polled_s + POLL_S:
            return
        self._polled_s = now_s
        for peer, snr_db in self._driver.poll():
            if abs(snr_db) < 200:
                self._reports.append((peer, float(snr_db), now_s))
        if not self.device.is_up and now_s > self._failed_s + RECOVERY_S:
            self.device.up()

    def _fail(self, error: Exception) -> None:
        self._failed_s = time.monotonic()
        self.device.down(error)
