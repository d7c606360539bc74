"""A car that suffers faults, and whose every step is watched."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence

from msgspec.structs import replace

from onboard.bench.forgery import Forger
from onboard.core.events import Datagram, Event, HostTime, Reading
from onboard.lab.drives import TrialDrive
from onboard.lab.faults.watch import Watch
from onboard.node.linker import Step
from onboard.node.node import Node
from onboard.replay.convoy import Car
from onboard.sim.faults import Fault, RadioFault
from onboard.sim.inject import Injector
from onboard.sim.radio_faults import ReadingInjector


class FaultyCar(Car):
    """`start_s` is when its faults count from. An `old` car sends and reads only what release 0.2.0 does."""

    new_node: Callable[..., Node] = Node

    def __init__(
        self,
        drive: TrialDrive,
        peer: str,
        faults: Sequence[Fault | RadioFault],
        start_s: float,
        seed: int,
        *,
        old: bool = False,
    ) -> None:
        self._dice, self._drive, self._peer, self._start_s, self.old = random.Random(seed), drive, peer, start_s, old
        node = self._started()
        self._injector = Injector([f for f in faults if type(f) is Fault], node.sensors.is_imu, seed)
        self._reading_injector = ReadingInjector([f for f in faults if type(f) is RadioFault], seed)
        self._forger, self.watch = Forger(drive.setup.keys, seed), Watch(drive.setup, peer)
        self._due: list[tuple[float, int, Datagram | Reading]] = []  # a heap, as faults put them out of order
        self._numbers = itertools.count()
        super().__init__(node, self._spoilt(), drive.gnss_minus_log_s)

    def advance(self) -> Step | None:
        while self.inbox:
            self._post(*self.inbox.popleft())
        while self.readings:
            reading = self.readings.popleft()
            if spoilt := self._reading_injector.reading(reading.time_s - self._start_s, reading):
                self._expect(spoilt.time_s, replace(spoilt, time_s=spoilt.time_s - self._offset_s))
        while self._due and self._due[0][0] <= self.next_s:
            self.node.handle(heapq.heappop(self._due)[2])
        node = self.node  # A restart may come with the next event.
        if step := super().advance():
            self.watch.check(self.now_s, step)
            if self.old and step.datagram:
                step.datagram = self._forger.as_of_0_2(step.datagram, self._peer)
        if node is not self.node:
            self.watch.forget_probes()
        return step

    def _started(self) -> Node:
        return self.new_node(self._drive.setup, session=self._dice.getrandbits(32))

    def _post(self, arrival_s: float, sent: bytes) -> None:
        data = self._forger.as_of_0_2(sent, self.name) if self.old else sent
        if data is None:
            return
        copies = [(0.0, data)]
        if faults := self._injector.active(since_s := arrival_s - self._start_s):
            told = self._forger.with_lies(data, self.name, faults)
            copies = [copy for each in told for copy in self._injector.datagram(since_s, each)]
        for delay_s, copy in copies:
            self._expect(arrival_s + delay_s, Datagram(arrival_s + delay_s - self._offset_s, copy))

    def _expect(self, due_s: float, event: Datagram | Reading) -> None:
        heapq.heappush(self._due, (due_s, next(self._numbers), event))

    def _spoilt(self) -> Iterator[Event]:
        clock_s, down, drive, injector = -math.inf, False, self._drive, self._injector
        for event in drive.events:
            time_s = event.time_s + drive.gnss_minus_log_s
            active = injector.active(time_s - self._start_s)
            if active and any(fault.kind == "restart" for fault in active):
                if not down:
                    self.node, down = self._started(), True
                continue
            down = False
            if time_s > clock_s + 1.0:
                clock_s, error_s = time_s, sum(fault.amount for fault in active if fault.kind == "host_clock_step")
                yield HostTime(event.time_s, time_s + error_s, False)
            if spoilt := injector.event(time_s - self._start_s, event):
                yield spoilt
