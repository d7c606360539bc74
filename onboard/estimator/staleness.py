"""Old values under a fresh stamp. A measurement has noise, so one that repeats to the last digit is none."""

from msgspec.structs import replace

from onboard.core.samples import Fix
from onboard.core.ways import stated_velocity, way_between
from onboard.estimator.imu_channel import ImuChannel
from onboard.estimator.prefilter import GYRO_YAW, Prefilter
from onboard.estimator.state import DEG
from onboard.estimator.witness import MOVING_M_S
from onboard.support.snapshot import Stateful

FROZEN_S = 2.0  # of stale fixes on the move. Fewer are those of a gateway, or of coarse coordinates
CRAWL_M_S, DRIVING_M_S = 2.5, 4.0  # The second is for an estimator that has long had no fix to go by.
# A receiver that has lost the sky may coast along its last velocity. How nearly; and what shows that the car does not.
COASTING_M, COASTING_SHARE, TURNING, SPEED_MISS_M_S = 0.3, 0.01, 5 * DEG, 1.0


class Staleness(Stateful):
    STATE = ("held", "frozen", "_last", "_velocity_new", "_left_behind", "_sound_s")

    def __init__(self) -> None:
        self.held = False  # the last fix repeated its position, and the car may well be standing
        self.frozen = False  # the fixes have long been stale, and the car is moving
        self._last: Fix | None = None
        self._velocity_new: Fix | None = None  # the fix that first gave the present velocity
        self._left_behind = False  # the car has surely gone another way, so these fixes stay false even if it stops
        self._sound_s = 0.0

    def fresh_part(self, fix: Fix, prefilter: Prefilter, reckoned_m_s: float) -> Fix | None:
        """None if the car has moved on from a stale fix. `reckoned_m_s` is the car's speed by the estimator."""
        last, self._last, speed_m_s = self._last, fix, fix.speed_m_s or 0.0
        same_place = last is not None and fix.lat == last.lat and fix.lon == last.lon
        same_course = last is not None and fix.course is not None and fix.course == last.course
        same_velocity = same_course and last is not None and fix.speed_m_s == last.speed_m_s != 0
        if last is not None and fix.speed_m_s == last.speed_m_s == 0:  # True of a standing car, and else a placeholder.
            same_velocity = abs(way_between(last, fix)) > 2 * MOVING_M_S * abs(fix.time_s - last.time_s)
        if not same_velocity:
            self._velocity_new = fix
        if same_place:
            self._left_behind |= reckoned_m_s > (DRIVING_M_S if self.held else CRAWL_M_S)
        elif same_velocity and self._is_coasting(fix):
            turning = abs(ImuChannel(prefilter.channels[GYRO_YAW]).slow) > TURNING
            other_speed = reckoned_m_s > CRAWL_M_S and abs(reckoned_m_s - speed_m_s) > SPEED_MISS_M_S
            self._left_behind |= turning or other_speed
        else:
            self._left_behind = False
        false = self._left_behind or (same_place and (prefilter.rolling or speed_m_s > MOVING_M_S))
        self.held, self._sound_s = same_place and not false, self._sound_s if false else fix.time_s
        self.frozen = abs(fix.time_s - self._sound_s) > FROZEN_S
        if false:
            return None
        if same_velocity:
            return replace(fix, speed_m_s=None, course=None, up_m_s=None)
        return replace(fix, course=None) if same_course else fix

    def _is_coasting(self, fix: Fix) -> bool:
        if (first := self._velocity_new) is None:
            return False
        way = stated_velocity(first) * (fix.time_s - first.time_s)
        return abs(way_between(first, fix) - way) < COASTING_M + COASTING_SHARE * abs(way)
