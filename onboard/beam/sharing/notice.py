"""A link sends no more than the others have had time to hear of."""

import math

import msgspec

from onboard.beam.antennas.lobe import Lobe
from onboard.core.bulletin import NOTHING_DBM, Announcement
from onboard.support.snapshot import storable

STRONGER_DB, WIDER = 1.25, 1.4  # beyond which a beam counts as another than the one that was announced


@storable
class Told(msgspec.Struct, frozen=True, gc=False):
    time_s: float
    power_dbm: float  # less its answer to interference, which needs no notice
    gain_db: float
    width_az: float


def tell(told: list[Told], link: Announcement, answer_db: float, time_s: float, notice_s: float) -> bool:
    """Add an announcement to those that a neighbour may still go by. Returns whether all are of a link on the air."""
    told.append(Told(time_s, link.power_dbm - answer_db, link.gain_db, link.width_az))
    while len(told) > 1 and told[1].time_s <= time_s - notice_s:
        del told[0]
    return told[0].time_s <= time_s - notice_s and all(each.power_dbm > NOTHING_DBM for each in told)


def told_dbm(told: list[Told], lobe: Lobe) -> float:
    """The power in this beam that every one of them covers."""
    return min(
        each.power_dbm - max(lobe.gain_db - each.gain_db - STRONGER_DB, 0.0)
        if lobe.width_az < WIDER * each.width_az
        else -math.inf
        for each in told
    )
