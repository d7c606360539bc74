"""All that the closed loop remembers about one peer."""

import math
from collections import deque

import msgspec

from onboard.beam.antennas.lobe import Lobe
from onboard.beam.line_of_sight.geometry import AZ, Pair
from onboard.beam.tracking.beams import Plan
from onboard.beam.tracking.channel import PathGain
from onboard.beam.tracking.remote import Remote
from onboard.beam.tracking.track import Track
from onboard.core.neighbour import Report
from onboard.geometry.vector import Vec3
from onboard.support.snapshot import storable

LEANING_SD = math.radians(18.0)  # to which a search by leans opens at once
DOWN_READINGS = 2  # One may be the radio's slip.


@storable
class Asked(msgspec.Struct, gc=False):
    """A command that awaits its reading."""

    time_s: float
    lobes: list[Lobe]  # the commanded beam and each probe, from the estimate as it then was
    corrected: Pair  # the track's, then
    predicted: Pair = (math.nan, math.nan)  # the path's gain, and its variance
    sweeps: bool = False  # the commanded beam was a shot in the dark
    group: tuple[float, int] | None = None  # of commands that lean: the time of the first, and how many there are


@storable
class Level(msgspec.Struct, gc=False):
    """A reading that awaits word of what the peer was sending."""

    asked: Asked
    snr_db: float  # in the commanded beam
    level_db: float  # that an isotropic antenna would have had; if nothing was heard, the most that it can be
    variance: float
    heard: bool
    eirp_dbm: float = 0.0
    eirp_var: float = 0.0


@storable
class Hearing(msgspec.Struct):
    """The readings. Times are those of the commands that they answer."""

    answered_s: float
    heard_s: float  # of the newest that heard anything
    asked: list[Asked] = []
    levels: list[Level] = []
    snr_db: float | None = None  # the newest, in the commanded beam
    level_db: float = math.inf  # the newest
    rise_db: float = 0.0  # the most that interference may take from them
    misfits: float = 0.0  # recent readings that no likely direction explains; each that fits takes a third off
    contrast: float = 0.0  # the log of the odds that the probes see a main lobe
    leant: list[Level] = []  # of the newest group, each with the peer's EIRP
    pair_var: float = 2.0  # of each level in a group
    repeated_db: float = math.nan  # the level that keeps coming...
    repeats: int = 0  # ...how often it has...
    repeated_span_db: Pair = (math.inf, -math.inf)  # ...and the least and most that it should have been meanwhile
    shortfalls: int = 0  # recent readings below the threshold of an outage, less those above it

    @property
    def is_down(self) -> bool:
        """Whether the readings show an outage. The path is the same both ways, so what we send fares no better."""
        return self.shortfalls >= DOWN_READINGS


@storable
class Lock(msgspec.Struct):
    begun_s: float
    search_s: float  # when the last search began...
    listen_s: float = -math.inf  # ...and from when its readings count
    spread: Pair = (0.0, 0.0)  # its sigmas, which join the track's once something is heard
    reopened_s: float = -math.inf  # when a search that hears something but finds nothing last opened up...
    reopened_sd: float = 0.0  # ...and by how much
    searches: int = 0  # since the link was last sound
    listening: bool = True  # readings are coming
    locked: bool = False
    locked_s: float = -math.inf  # since when
    sensible_s: float = math.inf  # when the readings last made sense
    shunned_s: float = -math.inf  # until when they are passed over, having made none
    weak_s: float = math.inf  # since when the path has been far weaker than usual...
    faded: bool = False  # ...and with the beams on target
    suspect_s: float = math.inf  # since when it may have been a side lobe or a reflection
    indirect_s: float = math.inf  # since when it has seemed to be a reflection or a side lobe
    sound_s: float = -math.inf  # since when the link has been locked on the direct path
    modest: bool = False  # this search is behind an obstacle, so it stays near the track
    proven: bool = False  # the link has been sound, so a fade is a change
    strong: int = 0  # searches in a row that found an indirect path as strong as the direct one
    poses_error_m: Vec3 = (0.0, 0.0, 0.0)  # the track's offset less the poses', when the link was last sound
    trusted_s: float = -math.inf  # until when a sound link need not be examined again
    locks: int = 0
    losses: int = 0


@storable
class Probing(msgspec.Struct):
    code: int  # of the leans: a random sequence that the peer's name seeds, so that the two ends' are independent
    spent: deque[float] = msgspec.field(default_factory=deque)  # each probe of the last second, on a steady clock
    skew_s: float = 0.0  # of the commands' time against that clock
    next_s: float = -math.inf  # the earliest for the next steady probe
    due_s: float = -math.inf  # and the latest, however sure the track is
    probed_s: list[float] = msgspec.field(default_factory=lambda: [-math.inf, -math.inf])  # on each angle
    sweep_s: float = -math.inf  # and for the next sweep
    audited_s: float = -math.inf
    draws: int = 0
    clue: Pair | None = None  # from the estimate, where a reading was stronger than it should have been
    leans: list[Pair | None] = []  # the rest of a group. None opens the beam
    group: tuple[float, int] | None = None
    axis: int = AZ


@storable
class Loop(msgspec.Struct):
    peer: str
    plan: Plan
    hearing: Hearing
    lock: Lock
    probing: Probing
    track: Track = msgspec.field(default_factory=Track)
    channel: PathGain = msgspec.field(default_factory=PathGain)
    remote: Remote = msgspec.field(default_factory=Remote)
    report: Report | None = None  # in its newest message
    clear_db: float = 0.0  # the path's gain with nothing in the way
    crowded: bool = False  # a third node is in sight
    planned_s: float = -math.inf
    pending: Plan | None = None  # announced, and taken up...
    pending_s: float = -math.inf  # ...at this time
    eirps_dbm: tuple[float, ...] = ()  # that we have sent, newest first
    held_db: float | None = None  # the two beams' gains when the link last held
    learned_s: float = -math.inf
    unfound_s: float = -math.inf  # when one end or both last had no lock
    rested_s: float = -math.inf  # when the link last was off the air by agreement...
    worked_s: float = -math.inf  # ...and when it was not

    @property
    def sweeps(self) -> bool:
        """The peer's probes can find only a beam that shines on it, so in a wide search the beam itself sweeps."""
        return self.lock.spread[AZ] > LEANING_SD and self.lock.spread[AZ] > self.plan.lobe.width_az / 2
