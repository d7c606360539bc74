"""What the peer table hands to the beam controller, and what the controller has it announce."""

import msgspec

from onboard.core.bulletin import MUTE, Announcement, Bulletin
from onboard.core.pose import Pose
from onboard.support.snapshot import storable

MAX_LINKS = 8
MAX_NAME_BYTES = 32
EIRPS = 12  # in a report


@storable
class Promise(msgspec.Struct, frozen=True, gc=False, cache_hash=True):
    """A receive beam towards one peer, which the sender will do no worse than until `expires_s`.

    It is a Gaussian beam with this peak gain and these full half-power widths, centred up to the two offsets away
    from where the sender believes the peer to be, in the sender's vehicle axes.
    """

    peer: str
    expires_s: float
    gain_db: float
    width_az: float
    width_el: float
    offset_az: float = 0.0
    offset_el: float = 0.0
    antenna_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the panel in use, from the sender's IMU
    time_sd_s: float = 0.0  # the sender's doubt about the present time, which adds to its pointing error


@storable
class Report(msgspec.Struct, frozen=True, gc=False):
    """What a node that listens to its radio tells one peer. Times count from the sending, and angles are in radians."""

    locked: float  # 1 if it has found us, else 0
    searching: float  # 1 while it looks for us with its beam open, else 0
    effect_s: float  # when the command that this describes takes effect
    step_s: float  # between its commands
    gain_db: float  # the beam to set our power by, as in a Promise: the one in use, or a weaker one that is to come
    width_az: float
    width_el: float
    offset_az: float
    offset_el: float
    sd_az: float  # of its pointing
    sd_el: float
    path_gain_db: float  # from us to it: the SNR that 0 dBm would give between isotropic antennas
    lag_s: float  # how old our messages are when they reach it, by its clock
    toward_x: float  # the unit vector along which it hears us, in Earth-fixed axes...
    toward_y: float
    toward_z: float
    toward_sd: float  # ...and its sigma
    antenna_x_m: float  # the panel in use, from its IMU
    antenna_y_m: float
    antenna_z_m: float
    next_x_m: float  # the panel that it will use...
    next_y_m: float
    next_z_m: float
    next_s: float  # ...from this time
    # What it expects that command to send towards us, and then each of those before. A lost message then costs little.
    eirps_dbm: tuple[float, ...]


class Neighbour(msgspec.Struct, gc=False):
    name: str
    pose: Pose  # predicted to the time asked for, with the covariance grown to match
    age_s: float  # from when its newest message was sent to that time
    promise: Promise | None  # the newest that it made to us, expired or not
    report: Report | None = None  # to us, in its newest message
    lag_s: float = 0.0  # how old that message was when it came
    bulletin: Bulletin = MUTE
    to_us: Announcement | None = None  # in that
