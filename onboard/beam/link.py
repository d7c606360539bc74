"""All that the controller remembers about one peer."""

import math

import msgspec

from onboard.beam.antennas.lobe import Lobe
from onboard.beam.command import Limit, LinkState
from onboard.beam.line_of_sight.geometry import LineOfSight
from onboard.beam.line_of_sight.heights import Road
from onboard.beam.sharing.share import Share
from onboard.core.neighbour import Promise
from onboard.geometry.vector import Vec3
from onboard.support.snapshot import storable


@storable
class BeamLink(msgspec.Struct):
    peer: str
    lobe: Lobe  # in use
    antenna_m: Vec3  # in use
    row: int = -1  # of the codebook, in use
    peak_gain_db: float = 0.0  # what the EIRP limit is held against
    state: LinkState = LinkState.OFF
    limit: Limit = Limit.NONE
    tell_s: float = math.inf  # when to tell the user of it
    promises: list[Promise] = []  # ours that may still bind us, oldest first
    withheld_db: float = 0.0  # of the gain that we could promise
    leaving: bool = False  # no longer chosen: it is about to end
    begun_s: float = -math.inf
    signed_s: float = -math.inf  # when an older peer last showed that it serves us
    kept_s: float = -math.inf  # when it was last chosen
    share: Share = msgspec.field(default_factory=Share)
    sent_s: float = -math.inf  # when the peer's newest message was sent...
    heard_s: float = -math.inf  # ...and when we first saw it
    lag_s: float = 0.0  # the greatest recent age of its messages
    planned_s: float = -math.inf
    excess_db: float = -math.inf  # of the last wanted EIRP over the limit
    urgency: float = 0.0  # how far the widths have gone from those for the least power to those for the least EIRP
    road: Road = msgspec.field(default_factory=Road)
    height_source: int = 0  # as last told
    margin_db: float = 0.0  # the last one solved for...
    forgone: bool = False  # ...which misses the target, as more would buy little link...
    margin_lobes: tuple[Lobe, Lobe] | None = None  # ...with these two beams...
    margin_los: LineOfSight = msgspec.field(default_factory=LineOfSight)  # ...and this line of sight
    expected: tuple[float, float] = (math.inf, 0.0)  # the margin last given there, and its outage
