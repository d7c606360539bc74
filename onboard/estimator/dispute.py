"""A run of fixes that the gate refuses: is the receiver wrong, or the filter?"""

import math

import numpy as np

from onboard.core.state import Stateful
from onboard.jit import Array

PATIENCE_S = 3.0
LEAST_FIXES = 3
FAR_M = 50.0
FAR_PATIENCE_S = 40.0  # receivers leaving a tunnel have agreed on a place 700 m off for 24 s
TRUSTED_S = 10.0  # of agreement, before the filter may hold out that long
LAPSE_S = 5.0
UNEASE_S = 15.0


class Dispute(Stateful):
    """Misses are the fix less the estimate, in east, north and up."""

    STATE = ("_since_s", "_last_s", "_fixes", "_first", "_miss", "_agreed_s", "_conceded", "_uneasy_s")

    def __init__(self) -> None:
        self._since_s = self._last_s = self._agreed_s = self._uneasy_s = 0.0
        self._fixes = 0
        self._first, self._miss, self._conceded = np.zeros(3), np.zeros(3), np.zeros(3)

    def agree(self, dt: float) -> None:
        self._fixes = 0
        self._agreed_s += min(dt, 1.0)

    def disagree(self, time_s: float, miss: Array) -> bool:
        """Note a refused fix, and say whether the filter should now give way."""
        if not self._fixes or time_s - self._last_s > LAPSE_S:
            self._since_s, self._first, self._fixes = time_s, miss.copy(), 0
        self._last_s, self._miss = time_s, miss.copy()
        self._fixes += 1
        if self._is_return():
            return self._fixes >= 2
        return self._fixes >= LEAST_FIXES and time_s - self._since_s >= self._patience_s()

    def concede(self, time_s: float, uneasy: bool) -> Array:
        """With `uneasy`, the miss goes on counting for a while, as the receiver may have been the wrong one."""
        returned = self._is_return()
        self._uneasy_s = time_s if uneasy and not returned else 0.0
        self._fixes, self._conceded = 0, np.zeros(3) if returned else self._miss
        return self._miss

    def drift(self, time_s: float) -> Array:
        """How fast the miss has been growing."""
        return (self._miss - self._first) / max(time_s - self._since_s, 1.0)

    def doubt(self, time_s: float) -> Array:
        """The share of the miss to own up to: more as the dispute lasts, and none for a miss past belief."""
        if self._fixes and self._patience_s() == PATIENCE_S:
            return self._miss * min(0.7, 0.35 * (1 + (time_s - self._since_s) / PATIENCE_S))
        return self._conceded * 0.5 * math.exp(-abs(time_s - self._uneasy_s) / UNEASE_S)

    def troubled(self, time_s: float) -> bool:
        return self._fixes > 0 or time_s - self._uneasy_s < 8 * UNEASE_S

    def _is_return(self) -> bool:
        """Whether the receiver is back where it was before we last gave way."""
        return bool(np.linalg.norm(self._miss + self._conceded) < 0.2 * np.linalg.norm(self._miss))

    def _patience_s(self) -> float:
        """A filter that goes wrong drifts away. A far miss that came at a stroke is the receiver's."""
        sudden = np.linalg.norm(self._first) > FAR_M and self._agreed_s > TRUSTED_S
        return FAR_PATIENCE_S if sudden else PATIENCE_S
