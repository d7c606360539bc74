"""The map from the shell's clock to GNSS time.

A fix arrives `latency_s` after its own time at best, so the map follows the quickest of the recent fixes. It moves
only in announced steps, which the estimator can take out of its own estimate of the IMU's lag exactly.
"""

import math
from collections import deque

from onboard.core.events import HostTime
from onboard.core.samples import ClockStep
from onboard.sensors.reasons import Reason
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

WINDOW_S = 10.0
LEAST_STEP_S = 0.002
EARLIEST_S, LATEST_S = 0.3, 3.0  # a fix further than this from when it was due has a wrong time, or time has jumped
WITNESSES, AGREEMENT_S = 3, 0.25  # fixes in a row that must agree on such a jump
LASTING_S = 0.9  # and for how long, if they seem late: a backlog catches up, where a step of time does not
HOST_SD_S = 0.002
HOST_LASTS_S = 30.0
LEAST_LAG_S, MOST_LAG_S = -0.01, 1.5  # of the quickest fix, by a host's clock that is right


class Clock(Stateful):
    STATE = (
        *("offset_s", "sd_s", "source", "host_offset_s", "_host_until_s", "_host_refuted"),
        *("_quickest", "_last", "_strays", "_strays_since_s", "_stray_offset_s", "_jumped", "_left_s"),
    )

    def __init__(self, latency_s: float, latency_sd_s: float, journal: Journal) -> None:
        self._latency_s, self._latency_sd_s, self._journal = latency_s, latency_sd_s, journal
        self.offset_s: float | None = None  # GNSS time less the shell's
        self.sd_s = latency_sd_s
        self.source: str | None = None
        self.host_offset_s = 0.0
        self._host_until_s, self._host_refuted = -math.inf, False
        self._quickest: deque[tuple[float, float]] = deque()  # arrival and offset, the offsets falling
        self._last = -math.inf, 0.0, 0.0  # of the last fix that was believed: its time, offset and interval
        self._strays, self._strays_since_s, self._stray_offset_s, self._jumped = 0, 0.0, 0.0, False
        self._left_s = math.inf  # the offset before the last large step: one fix can show that to be undone

    def now(self, time_s: float) -> float | None:
        return None if self.offset_s is None else time_s + self.offset_s

    def forget(self) -> None:
        """Believe the next fix, whatever it says."""
        self._quickest.clear()

    def host(self, reading: HostTime) -> list[ClockStep]:
        offset_s = reading.unix_s - reading.time_s
        if abs(offset_s - self.host_offset_s) > EARLIEST_S:
            self._host_refuted = False
        self.host_offset_s = offset_s
        self._host_until_s = reading.time_s + HOST_LASTS_S if reading.synchronised else -math.inf
        # Once there are fixes, they say whether the host may be believed.
        if reading.synchronised and not self._quickest:
            return self._set(reading.time_s, offset_s, "host")
        return []

    def fix(self, fix_s: float, arrival_s: float) -> tuple[list[ClockStep], bool]:
        """The step that this fix brings, if any, and whether its time can be believed."""
        offset_s, quickest = fix_s + self._latency_s - arrival_s, self._quickest
        jumped = False
        if quickest and self._is_stray(fix_s, offset_s, arrival_s):
            early = offset_s > quickest[0][1]
            proven = self._strays >= WITNESSES and (early or arrival_s - self._strays_since_s > LASTING_S)
            if not (proven or (self._jumped and abs(offset_s - self._left_s) < AGREEMENT_S)):
                return [], False
            jumped, self._left_s = self._jumped, math.inf
            if proven and abs(offset_s - quickest[0][1]) > LATEST_S:
                self._left_s = quickest[0][1]
            quickest.clear()
            self._host_refuted = False  # It may have been the receiver that was wrong.
        self._strays, self._last = 0, (fix_s, offset_s, fix_s - self._last[0])
        while quickest and quickest[-1][1] <= offset_s:
            quickest.pop()
        quickest.append((arrival_s, offset_s))
        while abs(arrival_s - quickest[0][0]) > WINDOW_S:
            quickest.popleft()
        if arrival_s < self._host_until_s and not self._host_refuted:
            if LEAST_LAG_S < self.host_offset_s - quickest[0][1] + self._latency_s < MOST_LAG_S:
                return self._set(arrival_s, self.host_offset_s, "host", jumped), True
            self._host_refuted = True
            self._journal.tell(Reason.HOST_DISAGREES, "The host's clock disagrees with the fixes, and is not used.")
        return self._set(arrival_s, quickest[0][1], "gnss", jumped), True

    def _is_stray(self, fix_s: float, offset_s: float, arrival_s: float) -> bool:
        """Whether the fix's time is in doubt. Strays in a row that agree are counted."""
        last_s, last_offset_s, interval_s = self._last
        late_s, later_s = self._quickest[0][1] - offset_s, last_offset_s - offset_s
        if abs(late_s) < EARLIEST_S:
            return False
        if self._strays and abs(offset_s - self._stray_offset_s) < AGREEMENT_S:
            self._strays += 1
            return True
        # A late fix never runs back in time. A receiver that learns the leap seconds steps by whole ones.
        whole = later_s > 0.5 and abs(later_s - round(later_s)) < AGREEMENT_S
        if 0 < late_s < LATEST_S and fix_s > last_s and not whole:
            return False
        self._strays, self._strays_since_s, self._stray_offset_s = 1, arrival_s, offset_s
        # If the fix came on its beat, it is its time that has jumped. If not, the receiver's lag may have changed.
        self._jumped = fix_s <= last_s or abs(fix_s - last_s + later_s - interval_s) < AGREEMENT_S
        return True

    def _set(self, time_s: float, offset_s: float, source: str, jumped: bool = False) -> list[ClockStep]:
        self.source, self.sd_s = source, HOST_SD_S if source == "host" else self._latency_sd_s
        if self.offset_s is None:
            self.offset_s = offset_s
        by_s = offset_s - self.offset_s
        if abs(by_s) < LEAST_STEP_S:
            return []
        self.offset_s = offset_s
        if abs(by_s) > EARLIEST_S:
            self._journal.tell(Reason.CLOCK_STEP, f"GNSS time stepped by {by_s:+.2f} s against the local clock.")
        return [ClockStep(time_s + offset_s, by_s, jumped and abs(by_s) > EARLIEST_S)]
