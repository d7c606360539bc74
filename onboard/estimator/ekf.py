"""The default estimator: it aligns, runs the error-state filter, and starts again when that goes wrong."""

import math
from collections import deque
from typing import Any

import numpy as np

from onboard.core import pose as pose_layout
from onboard.core.journal import Journal
from onboard.core.pose import Pose
from onboard.core.samples import ClockStep, Fix, ImuSample, ImuSpec, Sample, WheelSample
from onboard.estimator import conditioning as front
from onboard.estimator import layout as at
from onboard.estimator import readout
from onboard.estimator.aiding import Aiding
from onboard.estimator.alignment import Aligner, Start
from onboard.estimator.calibration import Calibration, calibration_of
from onboard.estimator.first_state import first_state
from onboard.estimator.interface import Estimator
from onboard.estimator.kalman import is_sound
from onboard.estimator.observations import car_attitude
from onboard.estimator.reasons import Milestone, Refusal, Reset
from onboard.estimator.settings import EstimatorSettings
from onboard.estimator.timeline import Timeline, save
from onboard.estimator.vehicle import SIDESLIP_REFUSED, WHEELS_REFUSED, step
from onboard.geometry.rotation import matrix_from_quat
from onboard.geometry.vector import Vec3, load, unapply
from onboard.jit import Array, kernel

GAP_PERIODS, LEAST_GAP_S = 4.0, 0.04
COAST_STEP_S = 0.02
IDLE_AFTER_S = 0.15  # of silence; until then, a burst of late samples may yet come
LONGEST_COAST_S = 5.0
LARGEST_SHIFT_S = 0.9  # a leap second is more
FURTHEST_BACK_S = 0.5  # before the earliest save, for a fix to be reached by extrapolation
FURTHEST_AHEAD_S = 2.5
MOVING_M_S, MOVING_FOR_S = 0.5, 1.1
FASTEST_REVERSE_M_S = 12.0
GNSS_LOST_S = 5.0
SETTLED_S = 60.0  # of driving with fixes, before the calibration is worth keeping
SLIDING_SHARE = 0.6
NOT_SOUND = 32

_FAULTS = {
    front.SPIKE: Refusal.IMU_SPIKE,
    front.SATURATED: Refusal.IMU_SATURATED,
    front.FROZEN: Refusal.IMU_FROZEN,
    SIDESLIP_REFUSED: Refusal.SIDESLIP,
    WHEELS_REFUSED: Refusal.WHEEL_SPEED,
}
_RESTARTS = {
    Reset.DIVERGED: "the estimate and the fixes drew apart. If this recurs, run `v2x-onboard check` on the IMU's axes",
    Reset.BACKWARDS: "the car seemed to reverse at speed. If this recurs, check the forward axis in [imu]",
    Reset.NOT_FINITE: "its state was no longer finite",
    Reset.IMU_LOST: f"the IMU was silent for {LONGEST_COAST_S:.0f} s",
    Reset.CLOCK_STEP: "the clock stepped",
}


@kernel
def _take(
    x: Array, P: Array, dynamics: Array, saves: Array, memory: Array, row: Array, extras: Array, pose: Array
) -> int:
    dt = row[at.ROW_STAMP] - x[at.STAMP]
    faults = step(x, P, dynamics, row)
    if row[at.ROW_CONSTRAIN]:
        save(x, P, saves)
    readout.read_pose(x, P, row, extras, dt, pose)
    memory[front.SHARED, front.SPEED] = extras[readout.SPEED]
    return faults if is_sound(x, P) and np.isfinite(pose.sum()) else NOT_SOUND


class Ekf(Estimator):
    STATE = (
        *("_memory", "_line", "_aligner", "_aiding", "_extras", "_waiting", "_calibration"),
        *("_running", "_heard_s", "_gap_s", "_stamped_s", "_fixed_s", "_driven_s", "_resets", "_said_no_heading"),
    )

    def __init__(
        self,
        settings: EstimatorSettings,
        spec: ImuSpec,
        antenna_m: Vec3,
        calibration: Calibration | None,
        journal: Journal,
    ) -> None:
        self._settings, self._spec, self._antenna_m, self._journal = settings, spec, antenna_m, journal
        self._calibration = calibration
        self._memory = front.new_front(spec)
        self._line = Timeline()
        self._extras = np.zeros(readout.EXTRAS)
        self._extras[readout.ROLL_VARIANCE] = math.radians(settings.mount_roll_sd_deg) ** 2
        self._waiting: deque[Fix] = deque(maxlen=256)  # for the IMU to reach their instants
        self._heard_s = self._stamped_s = self._fixed_s = -math.inf
        self._gap_s = LEAST_GAP_S
        self._resets = 0
        self._said_no_heading = False
        self._realign()

    def advance(self, sample: ImuSample) -> Pose | None:
        stamp = sample.time_s
        if not 0 <= stamp - self._heard_s <= self._gap_s:
            self._bridge(stamp)
        self._heard_s = stamp
        row = self._next_row()
        if faults := front.condition(self._memory, row, stamp, sample.accel, sample.gyro, sample.saturated):
            self._count(faults)
        return self._stamped(self._take(row))

    def idle(self, now_s: float) -> Pose | None:
        if not self._running or now_s - self._heard_s < max(IDLE_AFTER_S, self._gap_s):
            return None
        if now_s - self._heard_s > LONGEST_COAST_S:
            self._restart(Reset.IMU_LOST)
            return None
        return self._stamped(self._coast(now_s))

    def observe(self, sample: Sample) -> None:
        shared = self._memory[front.SHARED]
        if type(sample) is WheelSample:
            shared[front.WHEEL], shared[front.WHEEL_STAMP] = sample.speed_m_s, sample.time_s
            if sample.speed_m_s:
                shared[front.MOVING_UNTIL] = max(shared[front.MOVING_UNTIL], sample.time_s + 0.3)
        elif type(sample) is Fix:
            self._gap_s = max(LEAST_GAP_S, GAP_PERIODS * shared.item(front.PERIOD))
            if (sample.speed_m_s or 0.0) > MOVING_M_S:
                shared[front.MOVING_UNTIL] = shared[front.CLOCK] + MOVING_FOR_S
            self._fix(sample)
        elif type(sample) is ClockStep:
            self._clock_step(sample.by_s)

    def calibration(self) -> Calibration | None:
        if self._running and self._driven_s >= SETTLED_S and not self._aiding.disputed:
            return calibration_of(self._line.x, self._line.P)
        return self._calibration

    def health(self) -> dict[str, Any]:
        noise = np.sqrt(self._memory[: front.SHARED, front.NOISE])
        position, height, velocity = np.sqrt(self._aiding.distances).tolist()
        return {
            "state": self._state(),
            "resets": self._resets,
            "fix_age_s": self._heard_s - self._fixed_s if self._running else None,
            "innovation_z": {"position": position, "height": height, "velocity": velocity},
            "accel_noise_m_s_sqrt_s": noise[:3].tolist(),
            "gyro_noise_deg_sqrt_s": np.degrees(noise[3:]).tolist(),
            "learned": calibration_of(self._line.x, self._line.P) if self._running else None,
        }

    def _state(self) -> str:
        if not self._running:
            return "no heading" if self._aligner.pose(self._heard_s) else "waiting"
        if self._heard_s - self._fixed_s > GNSS_LOST_S:
            return "dead reckoning"
        return "standing" if self._line.x[at.STILL] else "navigating"

    # IMU rows

    def _next_row(self) -> Array:
        line = self._line
        if not self._running:
            line.count = 0
        elif line.count == len(line.log):
            line.make_room()
        line.count += 1
        return line.log[line.count - 1]  # type: ignore[no-any-return]

    def _take(self, row: Array) -> Pose | None:
        if not self._running:
            self._aligner.add_row(row)
            return self._aligner.pose(row.item(at.ROW_STAMP))
        line, pose = self._line, np.empty(pose_layout.SIZE)
        faults = _take(line.x, line.P, line.dynamics, line.saves, self._memory, row, self._extras, pose)
        if faults == NOT_SOUND:
            self._restart(Reset.NOT_FINITE)
            return None
        if faults:
            self._count(faults)
        if self._waiting and self._fuse_waiting():
            if not self._running:
                return None
            readout.read_pose(line.x, line.P, row, self._extras, 0.0, pose)
            if not math.isfinite(pose.sum()):
                return None  # The next sample resets the filter.
        return Pose(pose)

    def _stamped(self, pose: Pose | None) -> Pose | None:
        """Hold back a pose that is no later than the last, as the first after a restart may be."""
        if pose is None or (time_s := pose.time_s) < self._stamped_s + 1e-6:
            return None
        self._stamped_s = time_s
        return pose

    def _bridge(self, stamp: float) -> None:
        """Get over a gap in the samples."""
        if 0 <= stamp - self._heard_s <= LONGEST_COAST_S:
            shared = self._memory[front.SHARED]
            if shared[front.SAMPLES] > 10 and stamp - self._heard_s > GAP_PERIODS * shared[front.PERIOD]:
                self._journal.count(Refusal.IMU_GAP)
                self._coast(stamp - shared.item(front.PERIOD))
        elif self._heard_s > -math.inf:
            self._restart(Reset.IMU_LOST if stamp > self._heard_s else Reset.CLOCK_STEP)

    def _coast(self, until: float) -> Pose | None:
        pose = None
        while (clock := self._memory.item(front.SHARED, front.CLOCK)) and clock < until - 1e-3:
            row = self._next_row()
            front.coast(self._memory, row, min(clock + COAST_STEP_S, until))
            pose = self._take(row)
        return pose

    def _count(self, faults: int) -> None:
        for bit, reason in _FAULTS.items():
            if faults & bit:
                self._journal.count(reason)

    # Fixes

    def _fix(self, fix: Fix) -> None:
        if self._running:
            if fix.time_s - self._line.x[at.OFFSET] > self._line.x[at.STAMP] + FURTHEST_AHEAD_S:
                self._journal.count(Refusal.FIX_TOO_EARLY)
            else:
                self._waiting.append(fix)
                self._fuse_waiting()
        elif start := self._aligner.add_fix(fix, self._resets):
            self._begin(start)
        elif not self._said_no_heading and (fix.speed_m_s or 0.0) < MOVING_M_S:
            self._said_no_heading = True
            self._journal.tell(Milestone.NO_HEADING, "The heading is unknown until the car moves, so beams stay wide.")

    def _begin(self, start: Start) -> None:
        line = self._line
        stamp = line.log.item(line.count - 1, at.ROW_STAMP)
        x, P = first_state(start, stamp, math.radians(self._settings.mount_roll_deg), self._calibration)
        line.begin(x, P)
        self._running = True
        self._resets += 1
        self._fixed_s = start.fix.time_s
        self._fuse(start.fix, stamp)
        self._extras[readout.STAMPED_OFFSET] = 0.0
        self._journal.tell(Milestone.STARTED, "The heading is known, and the filter is running.")

    def _fuse_waiting(self) -> bool:
        """Fuse each fix whose instant the IMU has reached, and say whether there was one."""
        line, fused = self._line, False
        while self._waiting:
            stamp = self._waiting[0].time_s - line.x.item(at.OFFSET)
            if stamp > line.x.item(at.STAMP):
                break
            fix = self._waiting.popleft()
            if stamp < line.earliest - FURTHEST_BACK_S:
                self._journal.count(Refusal.FIX_TOO_LATE)
                continue
            self._fuse(fix, stamp)
            fused = True
        return fused

    def _fuse(self, fix: Fix, stamp: float) -> None:
        line, aiding, extras = self._line, self._aiding, self._extras
        x, P, row = line.x, line.P, line.rewind(stamp)
        reset = aiding.fuse(x, P, line.log[row], fix)
        if not is_sound(x, P):
            reset = Reset.NOT_FINITE
        elif (speed := unapply(matrix_from_quat(car_attitude(x)), load(x, at.VEL))[0]) < -FASTEST_REVERSE_M_S:
            reset = Reset.BACKWARDS
        elif x[at.SLIDING] > SLIDING_SHARE and not reset:
            reset = self._reopen_mounting(x, P)
        if reset in _RESTARTS:
            self._restart(reset)
            return
        line.resume(row)
        if reset:
            self._resets += 1
            self._journal.count(reset)
        if (dt := fix.time_s - self._fixed_s) > GNSS_LOST_S:
            self._journal.tell(Milestone.GNSS_BACK, f"Fixes are back after {dt:.0f} s of dead reckoning.")
        elif speed > 3.0:
            self._driven_s += dt
        self._fixed_s = fix.time_s
        east, north, up = aiding.error.sd
        extras[readout.GNSS_SD], extras[readout.GNSS_SD + 1] = (east + north) / 2, up
        extras[readout.FLAGS] = pose_layout.HEADING_KNOWN | pose_layout.ELLIPSOIDAL * bool(aiding.ellipsoidal)
        extras[readout.RESETS] = self._resets % 256
        doubtful = aiding.disputed or aiding.ellipsoidal is None
        extras[readout.DOUBT : readout.DOUBT + 9] = aiding.doubt(fix) if doubtful else 0.0

    def _reopen_mounting(self, x: Array, P: Array) -> Reset:
        """The car has seemed to slide for seconds on end: more likely the sensor was moved, or the heading is off."""
        for state in (at.ATT, at.ATT + 1, at.ATT + 2, at.MOUNT_PITCH, at.MOUNT_YAW):
            P[state, state] += math.radians(6.0) ** 2
        for state in range(at.VEL, at.VEL + 3):
            P[state, state] += 1.0
        x[at.SLIDING], self._driven_s, self._calibration = 0.0, 0.0, None
        return Reset.MOUNTING

    # Starting again

    def _clock_step(self, by_s: float) -> None:
        if abs(by_s) > LARGEST_SHIFT_S:
            self._restart(Reset.CLOCK_STEP)
            return
        self._memory[front.SHARED, [front.CLOCK, front.ARRIVED, front.CONSTRAINED, front.MOVING_UNTIL]] += by_s
        self._heard_s += by_s
        self._line.shift(by_s)
        self._extras[readout.STAMPED_OFFSET] -= by_s

    def _restart(self, reason: Reset) -> None:
        if self._running:
            self._journal.tell(reason, f"The filter is starting again: {_RESTARTS[reason]}.")
            self._resets += 1
        outside = reason in (Reset.IMU_LOST, Reset.CLOCK_STEP)
        # If the filter itself went wrong, what it had learned is suspect.
        self._calibration = self.calibration() if outside else None
        if outside or reason is Reset.NOT_FINITE:
            self._memory = front.new_front(self._spec)
            self._heard_s = -math.inf
        if reason is Reset.CLOCK_STEP:
            self._stamped_s = -math.inf
        self._realign()

    def _realign(self) -> None:
        self._running = False
        self._driven_s = 0.0
        self._waiting.clear()
        self._aligner = Aligner(self._antenna_m)
        self._aiding = Aiding(self._antenna_m, math.radians(self._settings.heading_sd_deg), self._journal)
