"""The error-state filter from its start until it is lost: IMU samples and fixes in, poses out."""

import math
from collections import deque

import numpy as np

from onboard.core.pose import Pose
from onboard.core.samples import Fix
from onboard.estimator.alignment import Start
from onboard.estimator.calibration import Calibration, calibration_of
from onboard.estimator.gnss_integrity import GnssIntegrity
from onboard.estimator.history import NHC_REFUSED, ODOMETER_REFUSED, History, advance, earliest_s, resume, rewind
from onboard.estimator.initial_state import initial_state
from onboard.estimator.kalman import is_finite
from onboard.estimator.mechanisation import car_attitude
from onboard.estimator.output import Output, write_pose
from onboard.estimator.prefilter import FilteredSample, Prefilter
from onboard.estimator.reasons import Milestone, Refusal, Reset
from onboard.estimator.receiver_model import ReceiverModel
from onboard.estimator.settings import EstimatorSettings
from onboard.estimator.state import ATT, DEG, FORWARD, MOUNT_PITCH, MOUNT_YAW, TIME_OFFSET, VEL, FilterState
from onboard.estimator.witness import SURE, SURELY_FORWARD_M_S
from onboard.geometry.earth import earth_from_geodetic, geodetic_from_earth
from onboard.geometry.rotation import matrix_from_quat
from onboard.geometry.vector import Vec3, norm, unapply
from onboard.support.jit import Array, kernel
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

FURTHEST_BACK_S, FURTHEST_AHEAD_S = 0.5, 2.5  # of a fix: before the earliest checkpoint, and after the present
FASTEST_REVERSE_M_S = 12.0
GNSS_LOST_S, NEAR_M = 5.0, 50.0
DRIVING_M_S, SETTLED_S = 3.0, 60.0  # of driving with fixes, before the calibration is worth keeping
KEEP_EVERY_S, DISPUTED_M_S = 5.0, 0.1  # The second is of the drift that is left of a lost receiver.
MOST_NHC_OUTLIERS = 0.6
NOT_FINITE = -1
_TIME_OFFSET = FilterState.span("x").start + TIME_OFFSET  # read at each sample while a fix waits; `state.x` is slower


class Lost(Exception):
    """The filter must start again."""

    def __init__(self, reason: Reset) -> None:
        self.reason = reason


@kernel
def _is_sound(state: FilterState) -> bool:
    """A NaN anywhere in P reaches its diagonal within one update."""
    sound, P = is_finite(state.x.data) and math.isfinite(sum(state.earth_from_imu)), state.P
    for i in range(len(P)):
        sound &= 0 <= P[i, i] < math.inf
    return sound


@kernel
def _forward_speed(state: FilterState) -> float:
    """NaN unless the whole state is sound."""
    return unapply(matrix_from_quat(car_attitude(state)), state.x.velocity)[FORWARD] if _is_sound(state) else math.nan


@kernel
def _take(state_data: Array, checkpoints: Array, prefilter: Array, imu_data: Array, output: Array, pose: Array) -> int:
    """All that a sample needs, in one call from Python, which hands over each record's `data` for speed."""
    state, imu = FilterState(state_data), FilteredSample(imu_data)
    dt = imu.stamp_s - state.stamp_s
    refused = advance(state, checkpoints, imu)
    Prefilter(prefilter).speed_m_s = norm(state.x.velocity)
    return refused if _is_sound(state) and write_pose(state, imu, Output(output), dt, Pose(pose)) else NOT_FINITE


class Navigator(Stateful):
    STATE = (
        *("state", "history", "receiver", "gnss", "running", "resets", "fixed_s", "_output", "_waiting"),
        *("_good", "_suspect", "_kept_s", "_driven_s", "_way_known"),
    )

    def __init__(
        self, settings: EstimatorSettings, antenna_m: Vec3, calibration: Calibration | None, journal: Journal
    ) -> None:
        self._settings, self._antenna_m, self._journal = settings, antenna_m, journal
        self.state, self.history, self.receiver, self.resets = FilterState(), History(), ReceiverModel(), 0
        self.fixed_s = -math.inf  # of the last fix that was fused, or held while the car stood
        self._waiting: deque[Fix] = deque(maxlen=256)  # for the IMU to reach their instants
        self._good = calibration  # the last calibration that nothing spoke against
        self._suspect = False  # it may have led the filter astray, so that the next start is not from it
        self.stop(blameless=True)

    def stop(self, *, blameless: bool) -> None:
        """Forget the drive."""
        self.running, self._driven_s, self._output = False, 0.0, Output()
        self._way_known = False
        self._suspect, self._kept_s = self._suspect or not blameless, 0.0
        heading_sd = self._settings.heading_sd_deg * DEG
        self.gnss = GnssIntegrity(self._antenna_m, heading_sd, self.receiver, self._journal)
        self._output.mount_roll_variance = (self._settings.mount_roll_sd_deg * DEG) ** 2
        self._waiting.clear()

    def begin(self, start: Start) -> None:
        """At the newest sample. The receiver's model has followed the starting fix."""
        stamp_s = FilteredSample(self.history.samples[self.history.count - 1]).stamp_s
        mount_roll = self._settings.mount_roll_deg * DEG
        self.state = initial_state(start, stamp_s, mount_roll, None if self._suspect else self._good)
        self.receiver.begin(self.state)
        resume(self.state, self.history.checkpoints, self.history.samples[:0])
        self.running, self.fixed_s, self._output.stamped_offset_s = True, start.fix.time_s, 0.0
        self.resets += 1
        self._fuse(start.fix, stamp_s)
        self._journal.tell(Milestone.STARTED, "The heading is known, and the filter is running.")

    @property
    def proven(self) -> bool:
        """Whether a filter has ever settled with these settings."""
        return bool(self._good and "mount_yaw_deg" in self._good)

    def calibration(self) -> Calibration | None:
        """The filter's own once it has settled. Until then, and in any dispute, the last good one."""
        settled = self._driven_s >= SETTLED_S and not self.gnss.in_question and self.receiver.lost_m_s < DISPUTED_M_S
        return calibration_of(self.state) if settled else self._good

    def next_sample(self) -> Array:
        """The `data` of a FilteredSample, to be filled and then taken."""
        history = self.history
        if not self.running:
            history.count = 0
        elif history.count == len(history.samples):
            history.make_room()
        history.count += 1
        return history.samples[history.count - 1]  # type: ignore[no-any-return]

    def take(self, prefilter_data: Array, imu_data: Array) -> Pose | None:
        """The prefilter is told the speed."""
        pose, state, output = Pose(np.empty(Pose.SIZE)), self.state, self._output
        if faults := _take(state.data, self.history.checkpoints, prefilter_data, imu_data, output.data, pose.data):
            if faults == NOT_FINITE:
                raise Lost(Reset.NOT_FINITE)
            if faults & NHC_REFUSED:
                self._journal.count(Refusal.SIDESLIP)
            if faults & ODOMETER_REFUSED:
                self._journal.count(Refusal.WHEEL_SPEED)
        corrected = self._waiting and self._fuse_waiting()
        if corrected and not write_pose(state, FilteredSample(imu_data), output, 0.0, pose):
            raise Lost(Reset.NOT_FINITE)
        return pose

    def add_fix(self, fix: Fix) -> None:
        if self._output.heading_lost:
            raise Lost(Reset.HEADING_LOST)
        if fix.time_s - self.state.x.time_offset_s > self.state.stamp_s + FURTHEST_AHEAD_S:
            self._journal.count(Refusal.FIX_TOO_EARLY)
        else:
            self._waiting.append(fix)
            self._fuse_waiting()

    def hold(self, fix: Fix) -> None:
        """Take a fix that repeats the last one's position, as receivers do while the car stands."""
        state = self.state
        if state.standing:
            self.fixed_s, self._output.last_fix.stamp_s = fix.time_s, state.stamp_s
        if self.history.count:
            self.gnss.hold(state, FilteredSample(self.history.samples[self.history.count - 1]), fix)

    def check_way(self, forward: float) -> None:
        """A start may rest on a guess between forwards and reverse. `forward` is the evidence since the last stop."""
        if self._way_known or self.state.carried or not abs(speed := _forward_speed(self.state)) > 1.0:
            return
        if (agreement := forward * math.copysign(1.0, speed)) < -SURE / 2:  # A needless restart costs little so early.
            raise Lost(Reset.WRONG_WAY)
        self._way_known = agreement > SURE or speed > SURELY_FORWARD_M_S

    def is_near(self, fix: Fix) -> bool:
        """Whether a fix is on this drive at all. It may be a second old."""
        x = self.state.x
        place = earth_from_geodetic(fix.lat, fix.lon, geodetic_from_earth(x.position)[2])
        return math.dist(place, x.position) < NEAR_M + norm(x.velocity)

    def shift(self, by_s: float) -> None:
        """The clock that stamps the samples has stepped."""
        self.history.shift(self.state, by_s)
        self._output.stamped_offset_s -= by_s
        self._output.last_fix.stamp_s += by_s

    def _fuse_waiting(self) -> bool:
        """Fuse each fix whose instant the IMU has reached, and say whether there was one."""
        state, fused = self.state, False
        while self._waiting and (stamp_s := self._waiting[0].time_s - state.data.item(_TIME_OFFSET)) <= state.stamp_s:
            fix = self._waiting.popleft()
            if stamp_s < earliest_s(self.history.checkpoints) - FURTHEST_BACK_S:
                self._journal.count(Refusal.FIX_TOO_LATE)
            else:
                self._fuse(fix, stamp_s)
                fused = True
        return fused

    def _fuse(self, fix: Fix, stamp_s: float) -> None:
        state, checkpoints, samples = self.state, self.history.checkpoints, self.history.samples[: self.history.count]
        index = rewind(state, checkpoints, samples, stamp_s)
        reset = self.gnss.fuse(state, FilteredSample(samples[index]), fix)
        if math.isnan(speed := _forward_speed(state)):
            raise Lost(Reset.NOT_FINITE)
        if speed < -FASTEST_REVERSE_M_S and not state.carried:
            raise Lost(Reset.BACKWARDS)
        if reset is Reset.DIVERGED:
            raise Lost(reset)
        if state.nhc_outlier_share > MOST_NHC_OUTLIERS and not reset:
            reset = self._reset_mounting()
        resume(state, checkpoints, samples[index + 1 :])
        if reset:
            self.resets += 1
            self._journal.count(reset)
        if (dt := fix.time_s - self.fixed_s) > GNSS_LOST_S:
            self._journal.tell(Milestone.GNSS_BACK, f"Fixes are back after {dt:.0f} s of dead reckoning.")
        elif speed > DRIVING_M_S:
            self._driven_s += dt
        if (
            self._driven_s >= max(self._kept_s + KEEP_EVERY_S, SETTLED_S)
            and (now := self.calibration()) is not self._good
        ):
            self._good, self._kept_s, self._suspect = now, self._driven_s, False
        self.fixed_s, self._output.resets = fix.time_s, self.resets % 256
        self.gnss.describe(state, fix, stamp_s, self._output.last_fix)

    def _reset_mounting(self) -> Reset:
        """The car has seemed to slide for seconds on end: more likely the sensor was moved, or the heading is off."""
        angles, velocity = [*range(ATT, ATT + 3), MOUNT_PITCH, MOUNT_YAW], range(VEL, ATT)
        self.state.P[angles, angles] += (6 * DEG) ** 2
        self.state.P[velocity, velocity] += 1.0
        self.state.nhc_outlier_share, self._driven_s, self._kept_s, self._suspect = 0.0, 0.0, 0.0, True
        return Reset.MOUNTING
