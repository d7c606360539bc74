"""Fixes that the gate refuses, or that go another way: is the receiver wrong, or the filter?"""

import math

import numpy as np
from numpy.linalg import norm

from onboard.core.samples import Fix
from onboard.core.ways import stated_velocity, way_between
from onboard.estimator.witness import LEG_S, LONGEST_LEG_S
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array
from onboard.support.snapshot import Stateful

PATIENCE_S, LEAST_FIXES, LAPSE_S = 3.0, 3, 5.0  # before a reset; and the silence that ends a run
LEAP_PATIENCE_S = 8.0  # a reflection lasts while a building passes
FAR_M, FAR_NIS = 50.0, 10.0**2
FAR_PATIENCE_S = 40.0  # receivers leaving a tunnel have agreed on a place 700 m off for 24 s
TRUSTED_S = 10.0  # of agreement, before the filter may hold out that long
# The share of the innovation that inflates the pose's covariance, and for how long once the run is over.
FIRST_SHARE, LAST_SHARE, RESET_SHARE = 0.35, 0.7, 0.5
AFTER_RUN, AFTER_RESET_S = 3.0, 20.0  # the first in lengths of the run
DIVERGED_M_S, DIVERGED_LEGS = 3.0, 3


class Gate(Stateful):
    """Innovations are in east, north and up.

    A filter that goes wrong drifts away; it does not leap. So a run that `leapt` from one fix to the next is likely the
    receiver's fault, and one that leapt `far` is surely so.
    """

    STATE = (
        *("refused", "leapt", "far", "_since_s", "_last_s", "_accepted_s", "_passed_s"),
        *("_first", "_last", "_jump", "_inflation", "_fade_s"),
    )

    def __init__(self) -> None:
        self.refused, self.leapt, self.far = 0, False, False
        self._since_s = self._last_s = self._accepted_s = self._passed_s = self._fade_s = 0.0
        self._first, self._last, self._jump, self._inflation = np.zeros(3), np.zeros(3), np.zeros(3), np.zeros(3)

    def accept(self, time_s: float, dt: float) -> None:
        self._accepted_s, self.refused = time_s, 0
        self._passed_s += min(dt, 1.0)

    def refuse(self, time_s: float, innovation: Array, nis: float) -> bool:
        """Note a refused fix, and say whether the filter should now be reset to the fixes."""
        # When far fixes leap back and still disagree, that is another run, and the filter may well be wrong in it.
        leapt_back = self.far and norm(innovation) < norm(self._last) / 2
        if not self.refused or time_s - self._last_s > LAPSE_S or leapt_back:
            self._since_s, self._first, self.refused = time_s, innovation, 0
            self.leapt = time_s - self._accepted_s < LONGEST_LEG_S and self._passed_s > TRUSTED_S
            self.far = bool(norm(innovation) > FAR_M and nis > FAR_NIS and self._passed_s > TRUSTED_S)
        self._inflation, self._last_s, self._last = self.inflation(time_s), time_s, innovation
        self.refused += 1
        lasted_s = time_s - self._since_s
        share = 0.0 if self.far else FIRST_SHARE + (LAST_SHARE - FIRST_SHARE) * min(lasted_s / PATIENCE_S, 1.0)
        if share * norm(innovation) >= norm(self._inflation):
            self._inflation, self._fade_s = share * innovation, AFTER_RUN * min(lasted_s + 0.1, PATIENCE_S)
        if self._is_return():
            return self.refused >= 2
        patience_s = FAR_PATIENCE_S if self.far else LEAP_PATIENCE_S if self.leapt else PATIENCE_S
        return self.refused >= LEAST_FIXES and lasted_s >= patience_s

    def reset(self, keep_inflating: bool) -> Array:
        """Returns the innovation to jump by. The receiver may have been the wrong one, hence `keep_inflating`."""
        returned = self._is_return()
        self._inflation, self._fade_s = self._last * RESET_SHARE, AFTER_RESET_S * (keep_inflating and not returned)
        self.refused, self._jump = 0, np.zeros(3) if returned else self._last
        return self._last

    def drift(self, time_s: float) -> Array:
        """How fast the innovation has been growing."""
        return (self._last - self._first) / max(time_s - self._since_s, 1.0)

    def is_inflating(self, time_s: float) -> bool:
        return abs(time_s - self._last_s) < 8 * self._fade_s

    def inflation(self, time_s: float) -> Array:
        kept = math.exp(-abs(time_s - self._last_s) / self._fade_s) if self.is_inflating(time_s) else 0.0
        return self._inflation * kept

    def _is_return(self) -> bool:
        """Whether the receiver is back where it was before the last reset."""
        return bool(norm(self._last + self._jump) < 0.2 * norm(self._last))


class Divergence(Stateful):
    """Whether the fixes, second after second, go steadily another way than the filter does."""

    STATE = ("_start", "_velocity", "_miss", "_legs")

    def __init__(self) -> None:
        self._start: Fix | None = None
        self._velocity = self._miss = (0.0, 0.0)
        self._legs = 0

    def is_due(self, fix: Fix) -> bool:
        return self._start is None or not 0 < fix.time_s - self._start.time_s < LEG_S

    def add(self, fix: Fix, velocity_local: Vec3, receiver_sd_m_s: float) -> bool:
        """Takes the filter's velocity at the fix. Returns whether the filter has diverged."""
        start, before, self._start, self._velocity = self._start, complex(*self._velocity), fix, velocity_local[:2]
        if start is None or not 0 < (span_s := fix.time_s - start.time_s) < LONGEST_LEG_S:
            self._legs = 0
            return False
        velocity, last_miss = complex(*self._velocity), complex(*self._miss)
        miss = way_between(start, fix) / span_s - (before + velocity) / 2
        self._miss = miss.real, miss.imag
        # Among buildings fixes leap about. The receiver's velocity does not, and may vouch for the filter.
        if abs(miss) < DIVERGED_M_S + 4 * receiver_sd_m_s or abs(stated_velocity(fix) - velocity) < abs(miss) / 2:
            self._legs = 0
        else:
            self._legs = self._legs + 1 if abs(miss - last_miss) < abs(miss) / 2 else 1
        return self._legs >= DIVERGED_LEGS
