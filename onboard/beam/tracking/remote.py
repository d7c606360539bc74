"""The other end of a link, as its reports show it: how late they are, and what it was sending when."""

import math

import msgspec

from onboard.beam.antennas.lobe import DB, FALL
from onboard.core.neighbour import EIRPS, Neighbour, Report
from onboard.geometry.vector import Vec3
from onboard.support.bounds import clamp, greater, lesser
from onboard.support.snapshot import storable

KEPT = 64  # announcements
SMOOTHING, LAG_SMOOTHING = 0.05, 0.3  # a message. The lag moves quickly while either filter finds its time offset
USUAL_JITTER_S, MOST_JITTER_S = 0.005, 0.05
DELAY_CREEP = 5e-4  # s/s at which a longer delay becomes the usual one
# In dB², of what it sends our way: while it searches, and while we hear nothing of it.
UNLOCKED_VAR, UNKNOWN_VAR = 1.0, 100.0
LONGEST_S = 1.0  # of any delay that is believed
SLACK_S = 0.002  # within which two times are one
MOST_ASYMMETRY_DB, ASYMMETRY_S = 12.0, 2.0


@storable
class Sending(msgspec.Struct, gc=False):
    time_s: float  # by our clock
    eirp_dbm: float  # towards us, less what its pointing error is expected to take
    variance: float


def _eirp_var(report: Report) -> float:
    """What its pointing error does to the power that it sends our way, the more so as its beam leans."""
    spread = DB * FALL * ((report.sd_az / report.width_az) ** 2 + (report.sd_el / report.width_el) ** 2)
    lean = DB * FALL * ((report.offset_az / report.width_az) ** 2 + (report.offset_el / report.width_el) ** 2)
    return lesser(spread * (spread + 2 * lean) + (0.0 if report.locked else UNLOCKED_VAR), UNKNOWN_VAR)


@storable
class Remote(msgspec.Struct):
    report: Report | None = None
    sent_s: float = -math.inf  # of its newest message, by its clock
    lag_s: float = 0.0  # of its messages, by our clock: the delay, plus how far our clock is ahead of its
    jitter_s: float = 0.0  # of that
    delay_s: float = 0.0  # one way, on average over the two ways...
    least_delay_s: float = math.inf  # ...and the least that this has lately been
    ahead_s: float = 0.0  # our clock, of its
    interval_s: float = 0.01  # between the messages that reach us
    messages: int = 0
    sendings: list[Sending] = []
    asymmetry_db: float = 0.0  # the path's gain towards it, less that towards us...
    asymmetry_var: float = 0.0  # ...and how much that swings

    def hear(self, time_s: float, peer: Neighbour) -> Report | None:
        """Returns the report, if it is new."""
        sent_s = time_s - peer.age_s
        if abs(sent_s - self.sent_s) < 1e-4:
            return None
        self.messages += 1
        weight = SMOOTHING if self.messages * SMOOTHING > 1 else 1 / self.messages
        if 0 < sent_s - self.sent_s < LONGEST_S:
            self.interval_s += weight * (sent_s - self.sent_s - self.interval_s)
        self.lag_s += greater(weight, LAG_SMOOTHING) * (peer.lag_s - self.lag_s)
        self.jitter_s += weight * (lesser(abs(peer.lag_s - self.lag_s), MOST_JITTER_S) - self.jitter_s)
        self.sent_s, self.report = sent_s, peer.report
        if (report := peer.report) is None:
            self.sendings = []
            return None
        self._compare_clocks(report.lag_s, weight)
        sendings, newest_s, variance = self.sendings, self.ours(report.effect_s), _eirp_var(report)
        missed = round((newest_s - sendings[-1].time_s) / (report.step_s + 1e-4)) if sendings else 1
        if missed > 1:
            for k in range(min(missed, EIRPS) - 1, 0, -1):
                sendings.append(Sending(newest_s - k * report.step_s, report.eirps_dbm[k], variance))
        sendings.append(Sending(newest_s, report.eirps_dbm[0], variance))
        del self.sendings[:-KEPT]
        return report

    def _compare_clocks(self, its_lag_s: float, weight: float) -> None:
        """As in NTP, the two lags add up to the round trip, and half their difference is that of the clocks.

        That holds only while both ways are as quick. A delay beyond the usual may be all one way, so the clocks are
        left as they were if it can explain the change. Otherwise each end would take the other's steps of power for
        the path's, and the two would swing.
        """
        delay_s, ahead_s = clamp((self.lag_s + its_lag_s) / 2, 0.0, LONGEST_S), (self.lag_s - its_lag_s) / 2
        self.delay_s += (weight if self.least_delay_s < math.inf else 1.0) * (delay_s - self.delay_s)
        self.least_delay_s = lesser(self.delay_s, self.least_delay_s + DELAY_CREEP * self.interval_s)
        extra_s = greater(delay_s - self.least_delay_s - USUAL_JITTER_S, 0.0)
        self.ahead_s = clamp(self.ahead_s, ahead_s - extra_s, ahead_s + extra_s)

    def ours(self, since_sent_s: float) -> float:
        """A time in its newest report, by our clock."""
        return self.sent_s + self.ahead_s + since_sent_s

    def notice_s(self, step_s: float) -> float:
        """How long it takes to be sure that one end acts on what the other announces, by the slower way."""
        return self.delay_s + abs(self.lag_s - self.ahead_s - self.delay_s) + 2 * self.interval_s + step_s

    def antenna_m(self, time_s: float) -> Vec3 | None:
        if (report := self.report) is None:
            return None
        if time_s + SLACK_S >= self.ours(report.next_s):
            return report.next_x_m, report.next_y_m, report.next_z_m
        return report.antenna_x_m, report.antenna_y_m, report.antenna_z_m

    def eirp_at(self, time_s: float, step_s: float, patient: bool) -> tuple[float, float] | None:
        """What it sent at this time, and the variance of that. None if it is `patient`, and has yet to be told.

        The two ends' times match only to about a step, and to as much of the delay as may be all one way. So a change
        of power near that time counts as an error.
        """
        sendings, slack_s = self.sendings, greater(step_s + 2 * self.jitter_s, self.delay_s)
        if sendings[-1].time_s < time_s - SLACK_S and patient:
            return None
        total = square = weights = variance = 0.0
        longest_s = 1.5 * (self.report.step_s if self.report else step_s)
        until_s, from_s, to_s = math.inf, time_s - slack_s, time_s + slack_s
        for sending in reversed(sendings):
            since_s = sending.time_s
            weight = lesser(lesser(until_s, since_s + longest_s), to_s) - greater(since_s, from_s)
            if weight > 0:
                eirp_dbm, variance = sending.eirp_dbm, greater(variance, sending.variance)
                weights, total, square = weights + weight, total + weight * eirp_dbm, square + weight * eirp_dbm**2
            if (until_s := since_s) < from_s:
                break
        if not weights:
            return sendings[-1].eirp_dbm, UNKNOWN_VAR
        return total / weights, variance + 2 * greater(square / weights - (total / weights) ** 2, 0.0)

    def compare(self, apart_db: float, expected_var: float) -> None:
        """Take in by how much the path's gain that it reports exceeds ours. A lie can move the power only so far."""
        weight = lesser(self.interval_s / ASYMMETRY_S, 1.0)
        apart_db = clamp(apart_db, -MOST_ASYMMETRY_DB, MOST_ASYMMETRY_DB) - self.asymmetry_db
        self.asymmetry_db += weight * apart_db
        self.asymmetry_var += weight * (lesser(apart_db * apart_db, 16.0) - expected_var - self.asymmetry_var)
