"""Whether a link is on the air or gives way, and when it tries again."""

import math

import msgspec

from onboard.beam.sharing.crowd import Plea, Verdict
from onboard.beam.sharing.want import Want, ratio_of
from onboard.support.snapshot import storable

LEAST_CUT_DB = 0.6  # of the margin, which is worth giving up before giving way altogether
PATIENCE_S = 0.3  # with feedback, for which the model must have had no room for a link
# A search may raise the others' power by this much, then more at this pace, up to this. After so long it pauses.
FIRST_PLEA_DB, PLEA_DB_S, PLEA_DB, PLEA_S = 5.0, 30.0, 16.0, 1.5
LEAST_TURN, TURN_S = 0.05, 0.2  # A search to which shorter ones leave a smaller share waits, until this long after.
PAUSES_S, FORGIVEN_S = (0.5, 1.0, 3.0, 9.0, 20.0), 5.0  # one after another, until the link has held for this long
MOVED = 1.5  # a change of range that makes a new case


@storable
class Standing(msgspec.Struct):
    admitted: float = 0.0  # the share of its need that it had when it last claimed its target
    tried_s: float = 0.0  # for how long it has searched on the air
    fitted_s: float = math.inf  # when the model last had room for it
    paused_s: float = -math.inf  # until when it stays quiet
    paused_m: float = 0.0  # the range at the last pause
    pauses: int = 0

    def plea(self, want: Want, shade_db: float) -> Plea:
        cut_db = (want.margin_db + shade_db) / 2
        lesser = ratio_of(-cut_db) if cut_db > LEAST_CUT_DB and not want.measures else 0.0
        had = 1.0 if self.admitted == 1 else lesser * (self.admitted > 0)
        return Plea(lesser, had, ratio_of(min(FIRST_PLEA_DB * want.searches + PLEA_DB_S * self.tried_s, PLEA_DB)))

    def decide(self, want: Want, verdict: Verdict, resting: bool, racing: bool, time_s: float, dt: float) -> float:
        """The share of its need that the link may send. 0 if it gives way."""
        self.tried_s = self.tried_s + dt * (not resting) if want.searches else 0.0
        if want.holds and not resting and time_s > self.paused_s + FORGIVEN_S:
            self.pauses = 0
        elif self.pauses and not 1 / MOVED < want.range_m / self.paused_m < MOVED:
            self.pauses, self.paused_s = 0, time_s
        if verdict.spare:
            if self.tried_s > PLEA_S and want.power_dbm > verdict.bearable_dbm:
                return self._pause(want, time_s)
            if verdict.turn < LEAST_TURN:
                self.paused_s = max(self.paused_s, time_s + TURN_S)
            return 0.0 if time_s < self.paused_s else min(verdict.share, verdict.turn)
        if verdict.share or self.fitted_s == math.inf:
            self.fitted_s = time_s
        if verdict.share or not want.measures:
            self.admitted, self.paused_s = verdict.share, min(self.paused_s, time_s)
        elif not self.admitted and resting:
            want.holds = time_s < self.paused_s  # After the pause it no longer takes the model's word, and searches.
        elif (racing and time_s > self.fitted_s + PATIENCE_S) or (not self.admitted and verdict.intrudes):
            self.admitted = self._pause(want, time_s)
        else:  # Poor poses make the model gloomy, so the readings must show that a race has begun.
            self.admitted = 1.0
        return self.admitted

    def _pause(self, want: Want, time_s: float) -> float:
        self.paused_s, self.tried_s = time_s + PAUSES_S[min(self.pauses, len(PAUSES_S) - 1)], 0.0
        self.pauses, self.paused_m = self.pauses + 1, want.range_m
        return 0.0
