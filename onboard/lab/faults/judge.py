"""Holds a pair's run against the rules on recovery and outage."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

import numpy as np

from onboard.lab.faults.convoy import Convoy, Mix
from onboard.lab.faults.outcome import CLAIMED, LIE, OLD, RECOVERY_S, SHIFT_LINGERS_S, UNSEEN, WARNED, Outcome, Tally
from onboard.scoring.geodesy import Array, Track, offset_local
from onboard.scoring.link import NEAREST_M
from onboard.scoring.recovery import HORIZON_S, recovery_s
from onboard.scoring.tracks import MOVING_M_S, Flags, interpolate
from onboard.sim.faults import Lie
from onboard.sim.radio.air import SimulatedRadio

# A shifted fix that passes the gates looks like the truth to every sensor in the car. Only the radio can tell.
SHIFTS = ("gnss_jump", "multipath")


class Judge:
    """`truths` are by the cars' names, the leader first. The faults' times count from its start."""

    def __init__(self, convoy: Convoy, truths: Mapping[str, Track], mixes: Sequence[Mix]) -> None:
        self._convoy, self._names, self._truths, self._mixes = convoy, list(truths), list(truths.values()), mixes
        self._start_s, self._end_s = (float(self._truths[0]["time_s"][k]) for k in (0, -1))
        self._faults = [fault for mix in mixes for _, fault in mix]

    def unfinished(self, *breaches: str) -> Outcome:
        """Of a run that nothing else is known of."""
        counts = Counter[str](fault.kind for fault in self._faults)
        return Outcome(self._convoy, self._end_s - self._start_s, dict(counts), list(breaches))

    def outcome(self, tracks: Sequence[Track], radio: SimulatedRadio) -> Outcome:
        """`tracks` say when each car was tracking."""
        outcome = self.unfinished()
        for mix, took_s in self._recoveries(tracks):
            outcome.recoveries_s.append(round(min(took_s, HORIZON_S), 2))
            if took_s > RECOVERY_S:
                kinds, ended_s = " + ".join(fault.kind for _, fault in mix), max(fault.end_s for _, fault in mix)
                outcome.breaches.append(f"{took_s:.1f} s to track after {kinds} at {ended_s:.0f} s")
        outcome.unjudged = len(self._mixes) - len(outcome.recoveries_s)
        for _, out, headings in self.samples(radio):
            for heading, which in headings.items():
                outcome.tallies[heading] = outcome.tally(heading) + Tally(int(which.sum()), int(out[which].sum()))
        return outcome

    def samples(self, radio: SimulatedRadio) -> Iterator[tuple[Array, Flags, dict[str, Flags]]]:
        """For each sender: the times, whether the link was out, and the one heading under which each counts."""
        lead, follow = self._names
        links = radio.truth(lead, follow), radio.truth(follow, lead)
        since_s = links[0].time_s - self._start_s
        claimed = np.all([np.isfinite(link.power_dbm) & ~link.warned for link in links], axis=0)
        for place, link in enumerate(links):
            rest, headings = claimed, {WARNED: ~claimed}
            for heading, aside in (
                (OLD, np.full(len(since_s), self._convoy.is_old(place))),
                (LIE, self._during(since_s, get_args(Lie), RECOVERY_S)),
                (UNSEEN, self._during(since_s, () if self._convoy.listens(place) else SHIFTS, SHIFT_LINGERS_S)),
            ):
                headings[heading], rest = rest & aside, rest & ~aside
            yield since_s, link.out, headings | {CLAIMED: rest}

    def _during(self, since_s: Array, kinds: Sequence[str], lingers_s: float) -> Flags:
        during = np.zeros(len(since_s), bool)
        for fault in self._faults:
            if fault.kind in kinds:
                during |= (since_s >= fault.at_s) & (since_s <= fault.end_s + lingers_s)
        return during

    def _recoveries(self, tracks: Sequence[Track]) -> Iterator[tuple[Mix, float]]:
        """From a mix's end, or from when the cars next have a chance if that gives less.

        A mix cannot be judged if it needs that chance, and the next mix or the end of the drive comes first.
        """
        starts_s = [self._start_s + min(fault.at_s for _, fault in mix) for mix in self._mixes]
        for mix, next_s in zip(self._mixes, [*starts_s[1:], self._end_s], strict=False):
            ended_s = self._start_s + max(fault.end_s for _, fault in mix)
            took_s, chance_s = _slowest_s(tracks, ended_s), self._chance_s(ended_s)
            if took_s <= RECOVERY_S or chance_s == ended_s:
                yield mix, took_s
            elif chance_s < next_s - RECOVERY_S - 1:
                yield mix, min(took_s, _slowest_s(tracks, chance_s))

    def _chance_s(self, time_s: float) -> float:
        """The start of the first RECOVERY_S with the cars apart, and moving if they steer by poses.

        Simulated cars overlap at a stop; and a node that has lost its heading cannot find it while it stands.
        """
        times_s = time_s + np.arange(0.0, 120.0, 0.5)
        here = [interpolate(truth, times_s) for truth in self._truths]
        fit = _apart_m(*here) >= NEAREST_M
        for place, truth in enumerate(self._truths):
            if not self._convoy.listens(place):
                fit &= 2 * _apart_m(here[place], interpolate(truth, times_s + 0.5)) > MOVING_M_S
        unbroken = np.convolve(fit, np.ones(count := round(2 * RECOVERY_S)), "valid") == count
        return float(times_s[unbroken.argmax()]) if unbroken.any() else math.inf


def _slowest_s(tracks: Sequence[Track], since_s: float) -> float:
    return max(recovery_s(track, since_s) for track in tracks)


def _apart_m(first: Track, second: Track) -> Array:
    return np.asarray(np.hypot(*offset_local(first, second)[:, :2].T))
