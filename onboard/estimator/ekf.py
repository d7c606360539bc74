"""The default estimator: it aligns, runs the error-state filter, and starts again when that goes wrong."""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard.core.pose import Pose
from onboard.core.samples import ClockStep, Fix, ImuSample, ImuSpec, Sample, WheelSample
from onboard.estimator import prefilter
from onboard.estimator.alignment import Aligner, Hints, Start
from onboard.estimator.calibration import Calibration, calibration_of
from onboard.estimator.imu_channel import ImuChannel
from onboard.estimator.interface import Estimator
from onboard.estimator.navigator import GNSS_LOST_S, Lost, Navigator
from onboard.estimator.prefilter import FROZEN, SATURATED, SPIKE, FilteredSample, filter_sample
from onboard.estimator.reasons import Milestone, Refusal, Reset
from onboard.estimator.screening import Screen
from onboard.estimator.settings import EstimatorSettings
from onboard.estimator.troubles import Troubles
from onboard.estimator.witness import MOVING_M_S
from onboard.geometry.vector import Vec3, norm
from onboard.support.jit import Array
from onboard.support.journal import Journal

GAP_PERIODS, LEAST_GAP_S = 4.0, 0.04
COAST_STEP_S, LONGEST_COAST_S = 0.02, 5.0
IDLE_AFTER_S = 0.15  # of silence; until then, a burst of late samples may yet come
LARGEST_SHIFT_S = 0.9  # a leap second is more
MOST_JITTER_S = 0.25  # about the whole seconds by which a receiver's time steps
MOVING_FOR_S = 1.1  # after a fix with a speed beyond its noise
REVIEW_S = 0.45  # between looks at what to tell the user

_FAULTS = {SPIKE: Refusal.IMU_SPIKE, SATURATED: Refusal.IMU_SATURATED, FROZEN: Refusal.IMU_FROZEN}
_RESTARTS = {
    Reset.DIVERGED: "the estimate and the fixes drew apart. If this recurs, run `v2x-onboard check` on the IMU's axes",
    Reset.BACKWARDS: "the car seemed to reverse at speed. If this recurs, check the forward axis in [imu]",
    Reset.WRONG_WAY: "it had taken reversing for driving forwards, or the other way round",
    Reset.MISLED: "it had followed a speed, course or heading from the receiver that was false",
    Reset.NOT_FINITE: "its state was no longer finite",
    Reset.HEADING_LOST: "it lost the heading while there were no fixes",
    Reset.IMU_LOST: f"the IMU was silent for {LONGEST_COAST_S:.0f} s",
    Reset.CLOCK_STEP: "the clock stepped",
}
_AT_ODDS = (Reset.DIVERGED, Reset.BACKWARDS)  # with the fixes
# After any other, what was learned is suspect.
_BLAMELESS = (Reset.HEADING_LOST, Reset.IMU_LOST, Reset.CLOCK_STEP, Reset.WRONG_WAY, Reset.MISLED)


class Ekf(Estimator):
    STATE = (
        *("_prefilter", "_screen", "_troubles", "_aligner", "_navigator"),
        *("_heard_s", "_gap_s", "_stamped_s", "_reviewed_s", "_said_no_heading", "_ahead_s", "_in_doubt"),
    )

    def __init__(
        self, settings: EstimatorSettings, spec: ImuSpec, antenna_m: Vec3, stored: Calibration | None, journal: Journal
    ) -> None:
        self._spec, self._antenna_m, self._journal = spec, antenna_m, journal
        self._prefilter = prefilter.new_prefilter(spec)
        self._aligner = Aligner(antenna_m)
        self._navigator = Navigator(settings, antenna_m, stored, journal)
        self._screen, self._troubles = Screen(journal), Troubles(journal)
        self._heard_s = self._stamped_s = self._reviewed_s = -math.inf
        self._gap_s, self._said_no_heading = LEAST_GAP_S, False
        self._ahead_s = 0.0  # the receiver's time, of the filter's own, which does not step with it
        self._in_doubt = False  # whether the car is still where it was before such a step

    def advance(self, sample: ImuSample) -> Pose | None:
        stamp = sample.time_s - self._ahead_s
        if not 0 <= stamp - self._heard_s <= self._gap_s:
            self._bridge(stamp)
        self._heard_s = stamp
        imu_data = self._navigator.next_sample()
        if faults := filter_sample(self._prefilter.data, imu_data, stamp, sample.accel, sample.gyro, sample.saturated):
            for bit, reason in _FAULTS.items():
                if faults & bit:
                    self._journal.count(reason)
        return self._stamped(self._take(imu_data))

    def idle(self, now_s: float) -> Pose | None:
        now_s -= self._ahead_s
        if not self._navigator.running or now_s - self._heard_s < max(IDLE_AFTER_S, self._gap_s):
            return None
        if now_s - self._heard_s > LONGEST_COAST_S:
            self._restart(Reset.IMU_LOST)
            return None
        return self._stamped(self._coast(now_s))

    def observe(self, sample: Sample) -> None:
        if type(sample) is WheelSample:
            prefilter.note_wheel(self._prefilter.data, sample.time_s - self._ahead_s, sample.speed_m_s)
        elif type(sample) is Fix:
            self._gap_s = max(LEAST_GAP_S, GAP_PERIODS * self._prefilter.period_s)
            self._fix(replace(sample, time_s=sample.time_s - self._ahead_s) if self._ahead_s else sample)
        elif type(sample) is ClockStep:
            self._clock_step(sample)

    def calibration(self) -> Calibration | None:
        return self._navigator.calibration()

    def diagnosis(self) -> str | None:
        return next(iter(self._troubles.texts.values()), None)

    def health(self) -> dict[str, Any]:
        navigator = self._navigator
        noise, nis = np.sqrt([ImuChannel(data).noise for data in self._prefilter.channels]), navigator.gnss.mean_nis
        receiver, heard = navigator.receiver, navigator.receiver.time_s > -math.inf
        return {
            "state": self._state(),
            "resets": navigator.resets,
            "fix_age_s": self._heard_s - navigator.fixed_s if navigator.running else None,
            "innovation_z": {part: math.sqrt(getattr(nis, part)) for part in nis.__struct_fields__},
            "receiver": {
                "stated_sd_m": receiver.stated.sd if heard else None,
                "sd_m": receiver.sd_m if heard else None,
                "drift_m_s": math.sqrt(receiver.variances.drift.item(0)) if heard else None,
                "troubles": list(self._troubles.texts),
            },
            "accel_noise_m_s_sqrt_s": noise[: prefilter.GYRO_ROLL].tolist(),
            "gyro_noise_deg_sqrt_s": np.degrees(noise[prefilter.GYRO_ROLL :]).tolist(),
            "learned": calibration_of(navigator.state) if navigator.running else None,
        }

    def _state(self) -> str:
        navigator = self._navigator
        if not navigator.running:
            return "no heading" if self._aligner.pose(self._heard_s) else "waiting"
        if self._heard_s - navigator.fixed_s > GNSS_LOST_S:
            return "dead reckoning"
        return "standing" if navigator.state.standing else "navigating"

    def _take(self, imu_data: Array) -> Pose | None:
        if not self._navigator.running:
            self._aligner.add_sample(imu := FilteredSample(imu_data))
            return self._aligner.pose(imu.stamp_s)
        try:
            return self._navigator.take(self._prefilter.data, imu_data)
        except Lost as lost:
            self._restart(lost.reason)
            return None

    def _stamped(self, pose: Pose | None) -> Pose | None:
        """Hold back a pose that is no later than the last, as the first after a restart may be."""
        if pose is None or (time_s := pose.time_s) < self._stamped_s + 1e-6:
            return None
        self._stamped_s = time_s
        return pose.delayed(self._ahead_s) if self._ahead_s else pose

    def _bridge(self, stamp: float) -> None:
        """Get over a gap in the samples."""
        if 0 <= stamp - self._heard_s <= LONGEST_COAST_S:
            period_s = self._prefilter.period_s
            if self._prefilter.samples > prefilter.FIRST_SAMPLES and stamp - self._heard_s > GAP_PERIODS * period_s:
                self._journal.count(Refusal.IMU_GAP)
                self._coast(stamp - period_s)
        elif self._heard_s > -math.inf:
            self._restart(Reset.IMU_LOST if stamp > self._heard_s else Reset.CLOCK_STEP)

    def _coast(self, until: float) -> Pose | None:
        pose = None
        while (clock := self._prefilter.clock_s) and clock < until - 1e-3:
            imu_data = self._navigator.next_sample()
            prefilter.coast(self._prefilter, FilteredSample(imu_data), min(clock + COAST_STEP_S, until))
            pose = self._take(imu_data)
        return pose

    def _fix(self, as_given: Fix) -> None:
        screen, navigator = self._screen, self._navigator
        if self._in_doubt and not navigator.is_near(as_given):  # A recording has looped.
            self._restart(Reset.CLOCK_STEP)
        self._in_doubt = False
        reckoned_m_s = self._prefilter.speed_m_s if navigator.running else self._aligner.speed_m_s
        fix = screen.passed(as_given, self._prefilter, navigator.state.x.time_offset_s, reckoned_m_s)
        if screen.witness.lost:
            navigator.receiver.note_lost()
        if abs(as_given.time_s - self._reviewed_s) > REVIEW_S:
            self._reviewed_s = as_given.time_s
            self._troubles.review(screen, navigator.receiver, as_given, proven=navigator.proven)
        if fix is None:
            return
        if (fix.speed_m_s or 0.0) > navigator.receiver.moving_m_s:
            self._prefilter.moving_until_s = self._prefilter.clock_s + MOVING_FOR_S
        try:
            if not navigator.running:
                if start := self._align(fix):
                    navigator.begin(start)
            elif screen.misled:
                raise Lost(Reset.MISLED)
            elif screen.staleness.held:
                navigator.hold(fix)
            else:
                navigator.check_way(0.0 if screen.witness.lost else screen.witness.forward)
                navigator.add_fix(fix)
        except Lost as lost:
            self._restart(self._blame(lost.reason))
            self._align(replace(fix, heading=None))  # for a rough pose at once

    def _blame(self, reason: Reset) -> Reset:
        """See that the next filter does not go the same way. Returns the reason as it now looks."""
        if reason is Reset.DIVERGED and self._screen.heading.doubted:
            self._screen.heading.dropped, reason = True, Reset.MISLED
        if reason is Reset.MISLED:
            self._navigator.receiver.forget()
        elif reason in _AT_ODDS:
            self._screen.witness.strike()
        return reason

    def _align(self, fix: Fix) -> Start | None:
        receiver = self._navigator.receiver
        receiver.follow(fix, None)
        if self._prefilter.carried:  # Its course is then no heading.
            hints = Hints(receiver.sd_m, 1.0)
        else:
            hints = Hints(receiver.sd_m, receiver.lost_m_s, self._screen.witness.forward)
        start = self._aligner.add_fix(fix, hints, self._navigator.resets)
        self._prefilter.speed_m_s = norm(pose.velocity) if (pose := self._aligner.pose(fix.time_s)) else 0.0
        if not (start or self._said_no_heading or self._screen.witness.lost) and (fix.speed_m_s or 0.0) < MOVING_M_S:
            self._said_no_heading = True
            self._journal.tell(Milestone.NO_HEADING, "The heading is unknown until the car moves, so beams stay wide.")
        return start

    def _clock_step(self, step: ClockStep) -> None:
        by_s = step.by_s
        if step.of_receiver and self._navigator.running and abs(by_s - round(by_s)) < MOST_JITTER_S:
            self._ahead_s, by_s, self._in_doubt = self._ahead_s + round(by_s), by_s - round(by_s), True
        elif abs(by_s) > LARGEST_SHIFT_S or step.of_receiver:
            self._restart(Reset.CLOCK_STEP)
            return
        prefilter.shift(self._prefilter, by_s)
        self._heard_s += by_s
        self._navigator.shift(by_s)

    def _restart(self, reason: Reset) -> None:
        navigator = self._navigator
        if navigator.running:
            why = _RESTARTS[reason]
            if reason in _AT_ODDS and navigator.proven:
                why = "the estimate and the fixes drew apart, though the IMU's settings have proved sound"
            self._journal.tell(reason, f"The filter is starting again: {why}.")
            navigator.resets += 1
        navigator.stop(blameless=reason in _BLAMELESS)
        self._aligner = Aligner(self._antenna_m)
        if reason in (Reset.IMU_LOST, Reset.CLOCK_STEP, Reset.NOT_FINITE):
            self._prefilter = prefilter.new_prefilter(self._spec)
            self._heard_s, self._gap_s = -math.inf, LEAST_GAP_S
        if reason is Reset.CLOCK_STEP:
            self._stamped_s = -math.inf
