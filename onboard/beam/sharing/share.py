"""One link's part of the channel: what its steering wants of it, and what it may take."""

import math

import msgspec

from onboard.beam.antennas.lobe import Lobe
from onboard.beam.budget import Budget
from onboard.beam.command import Limit
from onboard.core.bulletin import ANY_CHANNEL
from onboard.geometry.vector import Vec3
from onboard.support.snapshot import storable

EXPOSED_DB = 0.3
CHANGED_DB, WIDER = 2.5, 1.4  # of a beam's gain and of its width, beyond which it counts as another
SHORT_DB = 0.05  # of power, which counts as missing the target


@storable
class Want(msgspec.Struct, gc=False):
    """What a link would do if it had the channel to itself."""

    lobe: Lobe
    row: int  # of the codebook, or −1
    antenna_m: Vec3
    range_m: float
    power_dbm: float
    margin_db: float  # in that
    peak_gain_db: float
    holds: bool  # its target, with that power
    burst_db: float = 0.0  # more, for the moment, against a path that has become restless
    # With feedback the power covers the interference that has been measured. This is how far the path is weaker than
    # the model's, which interference may explain, and the sigma of that.
    deficit: tuple[float, float] | None = None


@storable
class Told(msgspec.Struct, frozen=True, gc=False):
    """What we have announced of a link."""

    time_s: float
    power_dbm: float  # less its answer to interference, which the others work out for themselves
    gain_db: float
    width_az: float

    def allows_dbm(self, lobe: Lobe) -> float:
        """In this beam."""
        if lobe.width_az > WIDER * self.width_az:
            return -math.inf
        return self.power_dbm - max(lobe.gain_db - self.gain_db - CHANGED_DB / 2, 0.0)


@storable
class Share(msgspec.Struct):
    want: Want | None = None

    # What the steering obeys.
    served: bool = True  # the peer keeps its end of the link
    crowded: bool = False  # without it the next four do not count
    rise_db: float = 0.0  # by which the link is weaker than its steering knows
    answer_db: float = 0.0  # by which its power goes up for that
    allowed_dbm: float = math.inf
    gain_db: float = 0.0  # of the beam for which that was worked out
    changed: bool = False
    inward_db: float = 0.0  # the noise rise at our own end, by the model
    quiet: bool = False  # one end or both have given way
    silenced: bool = False  # and even the least power would disturb
    waiting: bool = False  # for the others to hear of it
    switching: bool = False  # the ends may be on different channels
    channel: int = ANY_CHANNEL

    # What the coordinator keeps.
    served_s: float = -math.inf  # since when
    next_channel: int = ANY_CHANNEL
    switch_s: float = -math.inf  # when to go there
    chosen_s: float = -math.inf
    admitted: float = 0.0  # the share of its need
    need_dbm: float = -math.inf  # as announced
    told: list[Told] = []
    recent: list[tuple[float, float, float]] = []  # when what interference was predicted
    excess_db: float = 0.0
    seen_db: float = 0.0  # the noise rise that the readings are taken to show
    answered_db: float = 0.0  # that, and what more the power is raised for
    shade_db: float = 0.0  # for a car that may be in the way
    noise_rise_db: float = 0.0
    retry_s: float = math.inf
    held_s: float = 0.0  # when it last held its target
    fitted_s: float = math.inf  # when the model last had room for it
    retries: int = 0

    @property
    def exposed(self) -> bool:
        """To interference that counts, at either end."""
        return self.noise_rise_db + self.inward_db > EXPOSED_DB

    @property
    def resting(self) -> bool:
        """Whether the readings say nothing of the beams for now."""
        return self.quiet or self.waiting or self.switching

    def grant(self, want: Want, budget: Budget, power_dbm: float, limit: Limit) -> tuple[float, Limit]:
        """From the power and the limit that the link would have alone, to those that it has."""
        if self.retry_s == math.inf or not self.want:
            self.want = want
        else:  # It has given way. Once it is heard again, a tracked beam is soon as it was.
            self.want.power_dbm += budget.path_loss_db(want.range_m) - budget.path_loss_db(self.want.range_m)
            self.want.range_m = want.range_m
        if not self.served:
            return budget.least_dbm, Limit.UNSERVED
        if self.quiet:
            return budget.least_dbm, Limit.INTERFERENCE
        if self.crowded:
            # A beam that has changed since the plan shines on others than were reckoned with.
            changed_db = abs(want.lobe.gain_db - self.gain_db)
            self.changed = changed_db > CHANGED_DB
            allowed_dbm = self.allowed_dbm - changed_db * self.changed
            asked_dbm = want.power_dbm + want.burst_db + self.answer_db
            power_dbm, _ = budget.grant(asked_dbm if asked_dbm < allowed_dbm else allowed_dbm, want.peak_gain_db)
            if want.holds and power_dbm < want.power_dbm + want.burst_db + self.rise_db - SHORT_DB:
                limit = Limit.BLOCKED if self.shade_db > self.rise_db / 2 else Limit.INTERFERENCE
        return power_dbm, limit or (Limit.INTERFERENCE if self.switching else limit)
