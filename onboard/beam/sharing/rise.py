"""The noise rise at a link's far end: by the model alone, or with the model held to the readings."""

import math
from statistics import NormalDist

import msgspec

from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.coupling import AHEAD_S
from onboard.beam.sharing.crowd import Verdict
from onboard.beam.sharing.want import Want, db_of, ratio_of
from onboard.support.bounds import clamp
from onboard.support.snapshot import storable

EXCESS_DB, EXCESS_S = (-40.0, 6.0), 0.3  # the bounds of the correction, and the time over which it is smoothed
UNSEEN_DB = 1.5  # a rise that readings cannot tell from none
SEEN_S = AHEAD_S + 0.1  # after it was predicted, by when interference shows in the readings
NOTABLE_DB = 1.0  # a smaller change is left to the margin
MOST_STEADY = 2.0  # the growth of steady links' interference for which power is spent before it is measured


def shade_margin_db(settings: BeamSettings, chance: float, margin_db: float) -> float:
    """What to add to a margin for this chance of a car in the way. Its loss is normal in dB, like what that covers."""
    if chance <= 2 * settings.outage or not settings.car_loss_db[1]:
        return 0.0
    (mean_db, tail_db), deviate_of = settings.car_loss_db, NormalDist().inv_cdf
    sd_db = math.hypot(margin_db, tail_db - mean_db) / -deviate_of(settings.outage)
    return max(mean_db - deviate_of(settings.outage / chance) * sd_db - margin_db, 0.0)


@storable
class Rise(msgspec.Struct):
    """All in dB."""

    far_db: float = 0.0
    near_db: float = 0.0  # at our own end, by the model alone
    excess_db: float = 0.0  # by which steady links count for more than the model says
    shade_db: float = 0.0  # what a car that may be in the way takes
    seen_db: float = 0.0  # of `far_db`, what the readings show, so that the steering has allowed for it
    unseen_db: float = 0.0  # by how much the link is weaker than its steering knows
    answer_db: float = 0.0  # by which the power is raised for that
    recent: list[tuple[float, float, float]] = []  # when what steady and stray interference was predicted

    def predict(self, verdict: Verdict, shade_db: float, allowance_db: float) -> None:
        self.far_db, self.near_db = db_of(1 + ratio_of(allowance_db) * (verdict.steady + verdict.stray)), 0.0
        self.excess_db, self.shade_db, self.seen_db = allowance_db, shade_db, 0.0
        self.unseen_db = self.answer_db = self.far_db + shade_db

    def measure(
        self, want: Want, verdict: Verdict, shade_db: float, allowance_db: float, time_s: float, dt: float
    ) -> None:
        """`dt` is 0 while there are no readings.

        Poor poses make the model gloomy of narrow beams. So it is scaled to the readings, and what it foresees of
        steady links or of a car in the way mostly just warns. A search's beam is wide, so there it can be believed.
        """
        stray = ratio_of(allowance_db) * verdict.stray
        self.recent = [*(each for each in self.recent if each[0] > time_s - SEEN_S), (time_s, verdict.steady, stray)]
        _, old_steady, old_stray = map(min, zip(*self.recent, strict=True))
        lacking_db = want.deficit_db - want.deficit_sd_db / 2
        most = ratio_of(max(lacking_db, UNSEEN_DB)) - 1
        least = ratio_of(want.deficit_db - 2 * want.deficit_sd_db) - 1 - old_stray
        excess_db = clamp(db_of(clamp(old_steady, least, most) / old_steady), *EXCESS_DB)
        self.excess_db += min(dt / EXCESS_S, 1.0) * (excess_db - self.excess_db)
        excess = ratio_of(self.excess_db)
        self.far_db, self.near_db = db_of(1 + excess * verdict.steady + stray), db_of(1 + verdict.inward)
        if dt:
            self.seen_db = max(db_of(1 + excess * old_steady + old_stray), min(lacking_db, self.far_db))
        self.shade_db = max(shade_db - max(lacking_db - self.seen_db, 0.0), 0.0)
        self.unseen_db = max(self.far_db - self.seen_db - NOTABLE_DB, 0.0) + self.shade_db
        coming_db = db_of(1 + excess * min(verdict.steady, MOST_STEADY * old_steady) + stray)
        self.answer_db = max(coming_db - self.seen_db - NOTABLE_DB, 0.0)
