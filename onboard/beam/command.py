"""What the controller tells the radio."""

from enum import StrEnum

import msgspec

from onboard.support.snapshot import storable

MAX_PROBES = 16  # in one command


@storable
class LinkState(StrEnum):
    STARTING = "starting"
    TRACKING = "tracking"
    COASTING = "coasting"
    OFF = "off"
    SEARCHING = "searching"  # with feedback: the radio has not found the peer, or has lost it
    BLOCKED = "blocked"  # with feedback: something is in the direct path


@storable
class Limit(StrEnum):
    """What keeps a link from its outage target."""

    NONE = ""
    HEADING = "heading"  # this car does not know which way it faces
    COVERAGE = "coverage"  # no beam of the codebook covers where the peer may be
    EIRP = "eirp"
    POWER = "power"  # the amplifier's maximum
    DIRECTION = "direction"  # the poses leave the peer's direction so unsure that more power would buy little link
    SEARCHING = "searching"  # one end or both have not found the other
    BLOCKED = "blocked"  # an obstacle takes more than the power may make up for
    PEER = "peer"  # the peer steers by poses alone, and its beam misses us
    FEEDBACK = "feedback"  # the radio's readings have stopped, so the command rests on poses alone
    INTERFERENCE = "interference"  # other links on the channel leave it too little: it gives way to them
    UNSERVED = "unserved"  # the peer keeps no link to us


@storable
class Probe(msgspec.Struct, frozen=True, gc=False):
    """A receive beam for the radio to try briefly, while the peer sends as usual."""

    azimuth_deg: float
    elevation_deg: float
    width_az_deg: float
    width_el_deg: float
    panel: int | None = None  # with a codebook
    beam_index: int | None = None


@storable
class BeamCommand(msgspec.Struct, gc=False):
    """A row of beam.csv, and the JSON that the UDP driver sends. A link that is off has no numbers."""

    time_s: float  # when it takes effect
    peer: str
    state: LinkState
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    width_az_deg: float | None = None
    width_el_deg: float | None = None
    power_dbm: float | None = None  # conducted
    expires_s: float | None = None  # the radio must fall silent then, unless a newer command has come
    range_m: float | None = None
    sd_azimuth_deg: float | None = None
    sd_elevation_deg: float | None = None
    snr_db: float | None = None  # predicted at the peer, with no pointing error
    outage: float | None = None  # the probability that the controller expects
    limit: str = ""  # what keeps the link from its outage target; empty when the target is held
    panel: int | None = None  # with a codebook
    beam_index: int | None = None
    probes: tuple[Probe, ...] = ()
    channel: int | None = None  # with beam.channels: to send and to listen on


BEAM_COLUMNS = tuple(name for name in BeamCommand.__struct_fields__ if name != "probes")  # of beam.csv
