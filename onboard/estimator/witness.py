"""The fixes held against the raw IMU, a second at a time: do they show the accelerations that the car felt?

None of this rests on the filter. So it serves before the filter starts, and when the two disagree it can say which
is wrong. Level vectors are complex numbers here, east + i north, so that a left turn is a positive angle.
"""

import cmath
import math
from typing import NamedTuple

from onboard.core.samples import Fix
from onboard.core.ways import stated_velocity, way_between
from onboard.geometry.vector import Vec3
from onboard.support.snapshot import Stateful, storable

LEG_S, LONGEST_LEG_S = 0.95, 2.5
LEGS = 5  # in one comparison
MOVING_M_S, SURELY_FORWARD_M_S = 0.5, 8.0
# How far the two may differ in any case: by the road's slope, and by a share, for lags and a skewed mounting.
MISFIT_M_S2, MISFIT_SHARE = 0.35, 0.3
# Evidence is a log-likelihood ratio. That for a lost receiver is bounded, and each leg driven takes LEAK from it.
SURE, MOST_EVIDENCE, LEAK = 8.0, 40.0, 0.2
MOST_STRIKES, STRIKE_S = 2.0, 300.0


@storable
class TrackMark(NamedTuple):
    """Where a leg begins or ends."""

    fix: Fix
    stamp_s: float
    integrals: Vec3  # by then, of the force forward and left, and of the yaw rate


@storable
class TrackLeg(NamedTuple):
    """Means over about a second."""

    span_s: float
    chord_m_s: float  # from the positions at its ends, like the next
    chord_direction: float  # to the left of east
    speed_m_s: float  # these two are the receiver's own if it gives them, and else the chord's
    direction: float
    forward_m_s2: float  # specific force
    left_m_s2: float
    yaw_rate: float


def _change(values: list[float]) -> float:
    """From the mean over the first half of the legs' span to that over the second."""
    return (values[4] + 2 * values[3] - 2 * values[1] - values[0]) / 4


class Witness(Stateful):
    STATE = ("legs", "forward", "_astray", "_adrift", "_strikes", "_start")

    def __init__(self) -> None:
        self.legs: list[TrackLeg] = []  # the last few, with no gap between them
        self.forward = 0.0  # the evidence that the car goes forwards and not in reverse, since it last stood
        self._astray, self._adrift, self._strikes = 0.0, False, 0.0
        self._start: TrackMark | None = None

    @property
    def lost(self) -> bool:
        """The fixes do not follow the car's manoeuvres, or filter after filter has failed to follow them."""
        return self._adrift or self._strikes > MOST_STRIKES

    def strike(self) -> None:
        """A filter has diverged from these fixes. One strike too many counts double, so that it lasts."""
        self._strikes += 1.0 + (self._strikes + 1.0 > MOST_STRIKES)

    def is_due(self, fix: Fix) -> bool:
        return self._start is None or not 0 < fix.time_s - self._start.fix.time_s < LEG_S

    def close_leg(self, end: TrackMark) -> None:
        start, self._start = self._start, end
        span_s = end.fix.time_s - start.fix.time_s if start else 0.0
        if not (start and 0 < span_s < LONGEST_LEG_S and end.stamp_s - start.stamp_s > span_s / 2):
            self.legs = []
            return
        a, b = start.fix, end.fix
        chord, stated = way_between(a, b) / span_s, (stated_velocity(a) + stated_velocity(b)) / 2
        speed = abs(chord) if a.speed_m_s is None or b.speed_m_s is None else (a.speed_m_s + b.speed_m_s) / 2
        direction = cmath.phase(chord if cmath.isnan(stated) else stated)
        means = ((q - p) / (end.stamp_s - start.stamp_s) for p, q in zip(start.integrals, end.integrals, strict=True))
        self.legs = [*self.legs[1 - LEGS :], TrackLeg(span_s, abs(chord), cmath.phase(chord), speed, direction, *means)]
        if len(self.legs) == LEGS:
            self._compare()

    def _compare(self) -> None:
        """By changes of acceleration, which leave out gravity and the IMU's biases."""
        first, _, middle, _, last = legs = self.legs
        half_s, slowest = 2 * middle.span_s, min(leg.speed_m_s for leg in legs)
        seen = (last.speed_m_s - 2 * middle.speed_m_s + first.speed_m_s) / half_s
        felt = _change([leg.forward_m_s2 for leg in legs])
        bend = math.remainder(last.direction - 2 * middle.direction + first.direction, math.tau)
        seen_left, felt_left = slowest * bend / half_s, slowest * _change([leg.yaw_rate for leg in legs])
        variance = MISFIT_M_S2**2 + MISFIT_SHARE**2 * (felt**2 + felt_left**2)

        moving = middle.speed_m_s > MOVING_M_S
        # Under Cauchy's law, so that a leap of the fixes speaks neither for them nor against them.
        miss, shown = (abs(seen) - abs(felt)) ** 2 + (seen_left - felt_left) ** 2, seen**2 + seen_left**2
        astray = 1.5 * math.log((variance + miss) / (variance + shown))
        self._astray = min(max(self._astray + astray - LEAK * moving, -SURE), MOST_EVIDENCE)
        self._adrift = self._astray > (-SURE if self._adrift else SURE)
        self._strikes *= math.exp(-middle.span_s / STRIKE_S)

        forward = 2 * (seen * felt + felt_left * _change([leg.left_m_s2 for leg in legs])) / variance
        self.forward = self.forward + forward if moving else 0.0
