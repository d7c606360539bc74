"""Judges a link from what a simulated radio knows to have happened on it."""

import math
from collections.abc import Iterable

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand, Limit
from onboard.scoring.geodesy import Array
from onboard.scoring.tracks import Flags

WARNING_OUTAGE = 0.01  # a command that expects more than this has given warning
CAUSES = (*map(str, Limit), "expected", "other")  # of a warning: none, a limit, that outage, or a limit of another's
_NUMBERS = {cause: float(number) for number, cause in enumerate(CAUSES)}


def cause_of(command: BeamCommand) -> float:
    """Its place in CAUSES."""
    if command.limit:
        return _NUMBERS.get(command.limit, _NUMBERS["other"])
    return _NUMBERS["expected"] if (command.outage or 0.0) > WARNING_OUTAGE else 0.0


class LinkTruth(msgspec.Struct, frozen=True):
    """One direction of a link, at evenly spaced times less those that cannot be judged."""

    step_s: float
    time_s: Array
    snr_db: Array  # at the receiver; NaN where either end has no command in force, or their channels differ
    out: Flags  # below the receiver's threshold, or no command
    cause: np.ndarray  # of the warning in the sender's command: a place in CAUSES
    power_dbm: Array  # of the sender; NaN with no command
    panel: Array  # of the sender
    probes: Array  # that the sender asked for until the next sample
    limit_dbm: Array  # what exact knowledge of direction and channel would need, at fewer times
    above_noise_db: Array  # the power, over what these very beams would need against noise alone
    noise_rise_db: Array  # noise and interference at the receiver, over noise alone

    @property
    def warned(self) -> Flags:
        return np.asarray(self.cause > 0)


class Judged(msgspec.Struct, frozen=True):
    """Sums, so that directions and drives can be pooled. A figure that has no samples is NaN."""

    samples: int = 0
    outages: int = 0
    unwarned: int = 0
    warned: int = 0
    disturbed: int = 0  # outages that noise alone would not have caused
    powered: int = 0  # samples at which the sender had a command
    power_sum_mw: float = 0.0
    power_sum_dbm: float = 0.0
    limit_sum_mw: float = 0.0
    judged_s: float = 0.0
    probes: int = 0
    panel_changes: int = 0
    longest_outage_s: float = 0.0
    peak_power_dbm: float = -math.inf

    @property
    def outage(self) -> float:
        return ratio(self.outages, self.samples)

    @property
    def unwarned_outage(self) -> float:
        return ratio(self.unwarned, self.samples)

    @property
    def interference_outage(self) -> float:
        return ratio(self.disturbed, self.samples)

    @property
    def mean_power_mw(self) -> float:
        """While sending: silence does not lower it."""
        return ratio(self.power_sum_mw, self.powered)

    @property
    def mean_power_dbm(self) -> float:
        """The true mean, that of the milliwatts."""
        return 10 * math.log10(self.mean_power_mw)

    @property
    def above_limit_db(self) -> float:
        return self.mean_power_dbm - 10 * math.log10(ratio(self.limit_sum_mw, self.samples))

    @property
    def probes_per_s(self) -> float:
        """At one end."""
        return ratio(self.probes, self.judged_s)

    def figures(self) -> dict[str, float | None]:
        names = ["outage", "unwarned_outage", "interference_outage", "longest_outage_s", "mean_power_mw"]
        names += ["peak_power_dbm", "above_limit_db", "probes_per_s", "panel_changes", "judged_s"]
        values = {name: getattr(self, name) for name in names}
        return {name: value if math.isfinite(value) else None for name, value in values.items()}


def judge_link(truth: LinkTruth) -> Judged:
    """An outage is unwarned unless the sender's command warned of it, so a missing command is unwarned too."""
    if not (samples := len(truth.time_s)):
        return Judged()
    sending = np.isfinite(truth.power_dbm)
    power_dbm = truth.power_dbm[sending]
    follows = np.r_[False, np.diff(truth.time_s) < 1.5 * truth.step_s]
    spell = np.cumsum(~(follows & np.r_[False, truth.out[:-1]]))
    return Judged(
        samples=samples,
        outages=int(truth.out.sum()),
        unwarned=int((truth.out & ~truth.warned).sum()),
        warned=int(truth.warned.sum()),
        disturbed=int((truth.out & (truth.above_noise_db >= 0)).sum()),
        powered=len(power_dbm),
        power_sum_mw=float(np.sum(10 ** (power_dbm / 10))),
        power_sum_dbm=float(power_dbm.sum()),
        limit_sum_mw=samples * float(np.mean(10 ** (truth.limit_dbm / 10))),
        judged_s=samples * truth.step_s,
        probes=int(truth.probes.sum()),
        panel_changes=int((follows[sending][1:] & (np.diff(truth.panel[sending]) != 0)).sum()),
        longest_outage_s=float(np.bincount(spell[truth.out]).max(initial=0) * truth.step_s),
        peak_power_dbm=float(power_dbm.max(initial=-math.inf)),
    )


def pooled(parts: Iterable[Judged]) -> Judged:
    *sums, longest_s, peaks_dbm = zip(*map(msgspec.structs.astuple, (Judged(), *parts)), strict=True)
    return Judged(*[sum(column) for column in sums], *[max(longest_s), max(peaks_dbm)])


def ratio(above: float, below: float) -> float:
    return above / below if below else math.nan
