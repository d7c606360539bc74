"""A running node's own check of its sensors against gravity and against the track.

It names the faults that `check` would, with wider margins, as it judges afresh every few seconds and mends nothing.
A sample costs a few additions. The tests run once for each leg of the track.
"""

import math
from collections import deque
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from onboard.core.samples import ClockStep, Fix, ImuSample, ImuSpec, Sample, WheelSample
from onboard.core.ways import way_between
from onboard.sensors.diagnosis import wheel_fault
from onboard.sensors.hub import Sensors
from onboard.sensors.verdicts import Bend, Leg, gravity_fault, motion_fault, speed_fault
from onboard.support.snapshot import Stateful, storable

LEG_S, LONGEST_LEG_S = 1.9, 4.5
DRIVING_M_S = 4.0
MOST_M_S2 = 8.0  # beyond this it is the fix that jumped
LEGS, BENDS = 30, 90  # that are remembered
WITNESSES = 3  # legs in a row that must show a fault of gravity or of the IMU's stream
MOST_SATURATED, LEAST_HZ = 0.1, 8.0
MOST_STEP_S = 0.3  # of the clock, within a leg


class WatchReason(StrEnum):
    IMU = "watch.imu"
    AXES = "watch.axes"
    SPEED = "watch.speed"
    WHEELS = "watch.wheels"


@storable
class _Chord(NamedTuple):
    """A leg, as far as the next one needs it."""

    span_s: float
    course: float
    speed_m_s: float
    saturated: bool  # Its sums are then not what the IMU felt.
    after: tuple[float, ...]  # integrals of the forward and leftward force and the yaw rate, from its mean to its end


class Watch(Stateful):
    STATE = (
        *("_last", "_began_s", "_fix", "_chord", "_sums", "_wheel_sum", "_wheel_count"),
        *("_speeds", "_courses", "_legs", "_bends", "_streak", "_faults", "_have_rolled"),
    )

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self._journal = sensors, sensors.journal
        self._spec: ImuSpec = sensors.imu_spec
        self._last = ImuSample(0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
        self._fix: Fix | None = None  # with which this leg began
        self._chord: _Chord | None = None
        self._legs: deque[Leg] = deque(maxlen=LEGS)
        self._bends: deque[Bend] = deque(maxlen=BENDS)
        # Samples, saturated ones and upward force; then the sums of forward and leftward force and yaw rate; then the
        # sums of those sums.
        self._sums: tuple[float, ...] = ()
        self._streak, self._have_rolled = 0, False
        self._faults: dict[str, str] = {}
        self._begin(-math.inf)

    def fault(self) -> str | None:
        """For as long as it lasts."""
        return next((self._faults[topic] for topic in WatchReason if topic in self._faults), None)

    def advance(self, sample: ImuSample) -> None:
        time_s, accel, gyro = sample.time_s, sample.accel, sample.gyro
        if time_s > self._began_s + LONGEST_LEG_S:
            self._end_leg(time_s, None)
        count, saturated, up, forward, left, yaw, forwards, lefts, yaws = self._sums
        forward, left, yaw = forward + accel[0], left + accel[1], yaw + gyro[2]
        count, saturated, up = count + 1, saturated + sample.saturated, up + accel[2]
        self._sums = count, saturated, up, forward, left, yaw, forwards + forward, lefts + left, yaws + yaw
        self._last = sample

    def observe(self, sample: Sample) -> None:
        if type(sample) is WheelSample:
            self._wheel_sum += sample.speed_m_s
            self._wheel_count += 1
        elif type(sample) is Fix:
            if sample.speed_m_s is not None:
                self._speeds.append(sample.speed_m_s)
            if sample.course is not None:
                self._courses.append(sample.course)
            if sample.time_s > (self._fix.time_s if self._fix else self._began_s) + LEG_S:
                self._end_leg(sample.time_s, sample)
        elif type(sample) is ClockStep and abs(sample.by_s) > MOST_STEP_S:
            self._fix = self._chord = None
            self._begin(sample.time_s)

    def _begin(self, time_s: float) -> None:
        self._began_s = time_s
        self._sums = (0.0,) * 9
        self._wheel_sum, self._wheel_count = 0.0, 0
        self._speeds: list[float] = []
        self._courses: list[float] = []

    def _end_leg(self, time_s: float, fix: Fix | None) -> None:
        chord = None
        self._have_rolled |= self._wheel_sum != 0
        if self._sums[0]:
            self._judge_imu(time_s - self._began_s)
            self._note(WatchReason.WHEELS, wheel_fault(self._sensors))
            if fix and self._fix:
                chord = self._follow(self._fix, fix)
        self._fix, self._chord = fix, chord
        self._begin(time_s)

    def _judge_imu(self, span_s: float) -> None:
        count, saturated, up, forward, left = self._sums[:5]
        fault = gravity_fault(forward / count, left / count, up / count if self._spec.has_accel[2] else None)
        if saturated > MOST_SATURATED * count:
            fault = "Many of the IMU's samples are at the end of their range. Check the sensor's range and the DBC."
        elif self._chord and self._is_frozen():
            fault = "The IMU's frames repeat old values while the car moves. Check it, and any gateway on its way."
        elif not fault and count + 1 < LEAST_HZ * span_s < math.inf:
            fault = f"The IMU sends at only {count / span_s:.0f} Hz. Set it to 50 Hz or more."
        self._streak = self._streak + 1 if fault else 0
        self._note(WatchReason.IMU, fault if self._streak >= WITNESSES else None)

    def _is_frozen(self) -> bool:
        """Whether a whole leg read as its last sample. A zero proves nothing, as a coarse sensor rests there."""
        count, accel, gyro = self._sums[0], self._last.accel, self._last.gyro
        forward, left, yaw = (
            value != 0 and math.isclose(total, count * value)
            for total, value in zip(self._sums[3:6], (accel[0], accel[1], gyro[2]), strict=True)
        )
        return (forward and left) or (yaw and all(gyro))

    def _follow(self, start: Fix, end: Fix) -> _Chord | None:
        """Holds the leg against the track. None if the car was too slow for that."""
        span_s, count, saturated = end.time_s - start.time_s, self._sums[0], self._sums[1] > 0
        way = way_between(start, end)
        speed_m_s, course = abs(way) / span_s, math.atan2(way.real, way.imag)
        if speed_m_s < DRIVING_M_S:
            return None
        before = [total * span_s / count**2 for total in self._sums[6:]]
        after = tuple(total * span_s / count - part for total, part in zip(self._sums[3:6], before, strict=True))
        if last := self._chord:
            apart_s, mean_m_s = (last.span_s + span_s) / 2, (last.speed_m_s + speed_m_s) / 2
            gain, turn = (
                (speed_m_s - last.speed_m_s) / apart_s,
                math.remainder(last.course - course, math.tau) / apart_s,
            )
            if math.hypot(gain, turn * mean_m_s) < MOST_M_S2 and not (saturated or last.saturated):
                felt = ((one + other) / apart_s for one, other in zip(last.after, before, strict=True))
                self._bends.append(Bend(gain, turn * mean_m_s, turn, *felt))
                self._note(WatchReason.AXES, motion_fault(np.array(self._bends), self._on_bus))
        wheels = self._wheel_sum / self._wheel_count if self._wheel_count else math.nan
        stated = sum(self._speeds) / len(self._speeds) if self._speeds else math.nan
        astray = (
            math.remainder(self._courses[len(self._courses) // 2] - course, math.tau) if self._courses else math.nan
        )
        self._legs.append(Leg(speed_m_s, wheels, stated, astray))
        self._note(WatchReason.SPEED, speed_fault(np.array(self._legs), self._on_bus, self._have_rolled))
        return _Chord(span_s, course, speed_m_s, saturated, after)

    @property
    def _on_bus(self) -> bool:
        return self._sensors.can_receiver is not None

    def _note(self, topic: WatchReason, fault: str | None) -> None:
        if fault is None:
            self._faults.pop(topic.value, None)
            return
        if topic not in self._faults:
            self._journal.tell(topic, fault)
        self._faults[topic.value] = fault
