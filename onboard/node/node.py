"""The pipeline: sensors, estimator, peers and beam, joined."""

from collections.abc import Sequence
from typing import Any

import msgspec

from onboard.config.setup import Setup
from onboard.core.events import Datagram, Event, Frame, HostTime, NmeaBytes, Reading, Tick
from onboard.core.neighbour import Neighbour
from onboard.core.pose import HEADING_KNOWN, Pose
from onboard.core.samples import ClockStep, ImuSample, Sample
from onboard.estimator.calibration import Calibration
from onboard.estimator.ekf import LARGEST_SHIFT_S
from onboard.node.assembly import make_estimator, make_sensors
from onboard.node.linker import Linker, Step
from onboard.sensors.diagnosis import gnss_fault, imu_fault
from onboard.sensors.watch import Watch
from onboard.support.bounds import greater
from onboard.support.errors import UsageError
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

LEAST_STEP_S = 1e-4  # stamps only increase, also after rounding in a file
EARLY = 0.5  # of a period: how much too soon an IMU sample may trigger a step. With less, the timer could keep the lead
IMU_LATE = 1.5  # periods without a step, after which the timer stands in for the IMU


class Node(Stateful):
    """`session` tells this run's messages from an earlier run's: pass a fresh random 32-bit number.

    Without `with_messages` steps carry no datagram, and the shell asks for `message` if and when it wants one.
    """

    STATE = ("sensors", "watch", "estimator", "_linker", "_due_s", "_imu_led", "_skew_s")

    def __init__(
        self,
        setup: Setup,
        *,
        session: int = 0,
        calibration: Calibration | None = None,
        journal: Journal | None = None,
        with_messages: bool = True,
    ) -> None:
        settings = setup.settings
        self.setup = setup
        self.name = settings.node.name
        self.journal = journal or Journal()
        self.sensors = make_sensors(setup, self.journal)
        self.watch = Watch(self.sensors)
        try:
            self.estimator = make_estimator(settings, self.sensors.imu_spec, calibration, self.journal)
            self._linker = Linker(setup, self.journal, session, with_messages=with_messages, calibration=calibration)
        except UsageError as error:
            raise UsageError(f"{setup.source}: {error}") from None
        self.period_s = 1 / settings.node.rate_hz
        self._due_s = float("-inf")  # of the next step, on the shell's clock
        self._imu_led = False
        self._skew_s = 0.0  # the last step's time, less the shell's

    @property
    def pose(self) -> Pose | None:
        """The newest valid pose."""
        return self._linker.pose

    @property
    def neighbours(self) -> Sequence[Neighbour]:
        """As of the last step."""
        return self._linker.neighbours

    @property
    def tick_due_s(self) -> float:
        """When, on the shell's clock, to send a Tick if no IMU sample has come. An earlier one does no harm."""
        return self._due_s + (IMU_LATE - 1) * self.period_s if self._imu_led else self._due_s

    def handle(self, event: Event) -> Step | None:
        time_s = event.time_s
        if type(event) is Frame:
            samples = self.sensors.frame(event)
        elif type(event) is Datagram:
            if (now_s := self.sensors.clock.now(time_s)) is not None:
                self._linker.receive(time_s + self._skew_s if self._linker.stepped_s else now_s, event.data)
            return None
        elif type(event) is Reading:
            self._linker.beams.read(event)
            return None
        elif type(event) is NmeaBytes:
            samples = self.sensors.nmea(event)
        elif type(event) is Tick:
            return self._tick(event)
        elif type(event) is HostTime:
            samples = self.sensors.host_time(event)
        else:
            return self._linker.stop(self._now(time_s))
        step = None
        for sample in samples:
            if type(sample) is ImuSample:
                step = self._imu(time_s, sample)
            else:
                self._observe(sample)
        return step

    def steered(self, step: Step) -> bool:
        """Whether this is the newest step of the beams, and not just a pose between two of those."""
        return step.time_s == self._linker.stepped_s

    def message(self) -> bytes | None:
        """For the peers, as of the last step."""
        return self._linker.message()

    def admits(self, datagram: bytes) -> bool:
        """Whether this is a message from a holder of the key. If not, it is counted."""
        return self._linker.exchange.admits(datagram)

    def use_keys(self, keys: str, source: str) -> None:
        """The text of a key file, which errors call `source`."""
        self._linker.exchange.use_keys(keys, source)

    def calibration(self) -> Calibration | None:
        """What has been learned of the sensors and the radio, once it is worth keeping."""
        return (self.estimator.calibration() or {}) | self._linker.calibration() or None

    def health(self) -> dict[str, Any]:
        """Plain data on each stage, for summaries and status pages."""
        return {
            "name": self.name,
            "pose": self.pose and self.pose.local(),
            "sensors": self.sensors.health(),
            "estimator": self.estimator.health(),
            "calibration": msgspec.to_builtins(self.calibration()),
            "radio": {
                "feedback": self.setup.settings.beam.feedback,
                "learned": msgspec.to_builtins(self._linker.calibration()),
                "links": self._linker.beams.health(),
                "sent": self._linker.beams.spent(),
                **self._linker.beams.sharing(self._linker.neighbours),
            },
            "counters": dict(sorted(self.journal.counts.items())),
        }

    def diagnosis(self, *, alone: bool = False) -> str | None:
        """Which stage is starved and what to do, or None if all is well. With `alone`, no peer is expected."""
        starved = imu_fault(self.sensors) or gnss_fault(self.sensors)
        if fault := starved or self.watch.fault() or self.estimator.diagnosis():
            return fault
        pose = self._linker.pose
        if pose is None:
            return "The sensors deliver, but the IMU's samples and the fixes do not meet in time. Run `check` on them."
        if not pose.flags & HEADING_KNOWN:
            return "The heading is unknown, so beams stay wide. Drive a few metres forward."
        if not alone and not self._linker.neighbours:
            return "There is a pose, but no peer is heard. Check [link], the fleet key, and that the peer has a pose."
        if not alone and (unserved := self._linker.beams.complaint()):
            return unserved
        if deaf := [peer for peer, link in self._linker.beams.health().items() if not link["listening"]]:
            return f"The radio gives no usable readings of {deaf[0]}, so poses alone steer. Check it, or beam.feedback."
        return None

    def _imu(self, time_s: float, sample: ImuSample) -> Step | None:
        self.journal.time_s = sample.time_s
        self.watch.advance(sample)
        pose = self._linker.pose = self.estimator.advance(sample)
        self._imu_led = True
        if time_s >= self._due_s - EARLY * self.period_s:
            return self._step(time_s, pose)
        return None if pose is None else Step(sample.time_s, pose)

    def _observe(self, sample: Sample) -> None:
        self.watch.observe(sample)
        self.estimator.observe(sample)
        if type(sample) is ClockStep and (abs(sample.by_s) > LARGEST_SHIFT_S or sample.of_receiver):
            # Time itself was wrong, or a recording has looped. Holding stamps back would silence the node for good.
            self._linker.pose, self._linker.stepped_s = None, 0.0

    def _tick(self, event: Tick) -> Step | None:
        if event.time_s < self.tick_due_s:
            return None
        for sample in self.sensors.tick(event):
            self._observe(sample)
        self._imu_led = False
        if (now_s := self.sensors.clock.now(event.time_s)) is None:
            self._due_s = event.time_s + self.period_s
            return None
        self.journal.time_s = now_s
        if (pose := self.estimator.idle(now_s - self.sensors.cadence.held_s)) is not None:
            self._linker.pose = pose
        return self._step(event.time_s, pose)

    def _step(self, time_s: float, fresh: Pose | None) -> Step:
        # Keep to a grid, so that jitter does not change the rate, but never catch up in a burst.
        self._due_s = greater(self._due_s, time_s - self.period_s / 2) + self.period_s
        now_s = self._now(time_s)
        self._skew_s = now_s - time_s
        return self._linker.step(now_s, self.sensors.clock.sd_s, fresh, time_s)

    def _now(self, time_s: float) -> float:
        """No sample comes from the future, so the present is at least the time of the newest pose."""
        pose = self._linker.pose
        clock_s = self.sensors.clock.now(time_s) or 0.0
        return max(clock_s, pose.time_s if pose else 0.0, self._linker.stepped_s + LEAST_STEP_S)
