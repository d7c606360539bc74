"""What a node tells all its neighbours about its links, so that they can share the channel and agree on partners."""

import functools
import hashlib
import math
from typing import Annotated

import msgspec

from onboard.support.jit import Array
from onboard.support.record import Record
from onboard.support.snapshot import storable

SECTORS = 12  # of side lobes, all round
CHANNELS = 16
ANY_CHANNEL = CHANNELS  # of a radio that has only one, which is taken to be everybody's
NOTHING_DBM = -150.0
MAX_ANNOUNCED = 12  # links and offers

# What an announcement stands for.
OFFER = 0  # no link yet: the sender wants one
HOLDS = 1  # the link claims its target, and answers interference with power
QUIET = 2  # it has given way, and sends nothing
SPARE = 3  # it misses its target for another reason, and makes do with what those that hold can bear
FIXED = 4  # its power takes no notice of others
GUESSED = 5  # the same, and it is known only from an older node's promise, so its power is not


@storable
class Announcement(Record):
    """One end of one link. Once handed on, it is read-only."""

    peer: int  # `short_tag` of its name
    kind: int
    leaving: bool  # the link is about to end
    measures: bool  # it has feedback, so it answers the interference that it finds rather than the model's
    channel: int
    next_channel: int  # the same, unless a change is under way
    gain_db: float  # of the beam, which lies on the peer and serves to send and to listen
    width_az: float
    width_el: float
    lever_m: float  # from the IMU to the antenna
    range_m: float  # its rank: a shorter link has the right of way
    power_dbm: float  # the most that it expects to send
    need_dbm: float  # what it would send against noise alone
    least_dbm: float  # that its radio can send
    most_dbm: float  # beyond which it gives way
    excess_db: float  # by which interference at its far end is to count for more than the model's
    side_lobes_db: Annotated[Array, SECTORS]  # against the peak, counter-clockwise from the beam


@storable
class Bulletin(msgspec.Struct, frozen=True, gc=False):
    reach_m: float = math.inf  # it would link with a newcomer that is nearer than this
    channels: int = 0  # a bit for each that it may use; none if it has only one
    links: tuple[Announcement, ...] = ()
    announced: bool = False  # if not, the node is of an older release, and this is made out from its promises


MUTE = Bulletin()


@functools.lru_cache(maxsize=256)
def name_tag(name: str) -> bytes:
    return hashlib.blake2s(name.encode(), digest_size=8).digest()


@functools.lru_cache(maxsize=2048)
def short_tag(name: str) -> int:
    return int.from_bytes(name_tag(name)[:4], "little")
