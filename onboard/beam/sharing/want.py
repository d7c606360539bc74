"""What a link's steering would do if it had the channel to itself."""

import math

import msgspec

from onboard.beam.antennas.lobe import DB, Lobe
from onboard.geometry.vector import Vec3
from onboard.support.snapshot import storable


@storable
class Want(msgspec.Struct, gc=False):
    lobe: Lobe
    row: int  # of the codebook, or −1
    antenna_m: Vec3
    range_m: float
    power_dbm: float
    margin_db: float  # in that
    peak_gain_db: float
    holds: bool  # its target, with that power

    # With feedback, where the power already covers the interference that has been measured.
    measures: bool = False
    searches: bool = False
    burst_db: float = 0.0  # more power for the moment, as the path has become restless
    deficit_db: float = 0.0  # how much weaker the path is than the model's, which interference may explain...
    deficit_sd_db: float = 0.0  # ...and the sigma of that


def db_of(ratio: float) -> float:
    return DB * math.log(ratio) if ratio > 1e-30 else -300.0


def ratio_of(db: float) -> float:
    return math.exp(db / DB) if db < 300 else 1e30
