"""One convoy's run through its faults, over the simulated radio, and how it is judged."""

import math
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from onboard.lab.drives import TrialDrive
from onboard.lab.faults.car import FaultyCar
from onboard.lab.faults.convoy import Convoy, Feedback, Mix
from onboard.lab.faults.outcome import CLAIMED, LIE, OLD, RECOVERY_S, UNSEEN, WARNED, Outcome, Tally
from onboard.lab.faults.watch import Breach
from onboard.lab.loop import radio_between
from onboard.replay.convoy import run_convoy
from onboard.scoring.geodesy import Array, Track, offset_local
from onboard.scoring.link import NEAREST_M
from onboard.scoring.recovery import HORIZON_S, recovery_s
from onboard.scoring.tracks import MOVING_M_S, Flags, interpolate, scoring_start_s
from onboard.sim.faults import Lie, RadioFault
from onboard.sim.radio_faults import with_faults

# A shifted fix that passes the gates looks like the truth to every sensor in the car. Only the radio can tell.
SHIFTS = ("gnss_jump", "multipath")
SHIFT_LINGERS_S = 10.0


class Trial:
    """The faults are the convoy's own, unless `mixes` are given. Their times count from the leader's start."""

    def __init__(self, convoy: Convoy, drives: Sequence[TrialDrive], mixes: Sequence[Mix] | None = None) -> None:
        self._convoy, self._truths = convoy, [drive.truth for drive in drives]
        self.start_s, self._end_s = (float(drives[0].truth["time_s"][k]) for k in (0, -1))
        from_s = max(map(scoring_start_s, self._truths)) - self.start_s
        self.mixes = convoy.draw_faults(from_s, self._end_s - self.start_s) if mixes is None else mixes
        self._faults = [fault for mix in self.mixes for _, fault in mix]
        self.cars, model, names = list[FaultyCar](), convoy.radio, [drive.setup.settings.node.name for drive in drives]
        for place, drive in enumerate(drives):
            faults = [fault for mix in self.mixes for car, fault in mix if car == place]
            seed, old = 2 * convoy.seed + place, convoy.is_old(place)
            self.cars.append(FaultyCar(drive, names[1 - place], faults, self.start_s, seed, old=old))
            model = with_faults(model, names[place], [fault for fault in faults if type(fault) is RadioFault])
        self.radio = radio_between(drives, model)

    def run(self) -> Outcome:
        outcome = Outcome(self._convoy, self._end_s - self.start_s, Counter(fault.kind for fault in self._faults))
        try:
            for _ in run_convoy(self.cars, self._convoy.channel, radio=self.radio):
                pass
        except Exception as error:
            at_s = max(car.now_s for car in self.cars) - self.start_s
            outcome.breaches.append(f"{_told(error)} at {at_s:.0f} s")
            return outcome
        for mix, took_s in self._recoveries():
            outcome.recoveries_s.append(round(min(took_s, HORIZON_S), 2))
            if took_s > RECOVERY_S:
                kinds, ended_s = " + ".join(fault.kind for _, fault in mix), max(fault.end_s for _, fault in mix)
                outcome.breaches.append(f"{took_s:.1f} s to track after {kinds} at {ended_s:.0f} s")
        outcome.unjudged = len(self.mixes) - len(outcome.recoveries_s)
        for _, out, headings in self.samples():
            for heading, which in headings.items():
                outcome.tallies[heading] = outcome.tally(heading) + Tally(int(which.sum()), int(out[which].sum()))
        return outcome

    def samples(self) -> Iterator[tuple[Array, Flags, dict[str, Flags]]]:
        """For each sender: the times, whether the link was out, and the one heading under which each counts."""
        lead, follow = (car.name for car in self.cars)
        links = self.radio.truth(lead, follow), self.radio.truth(follow, lead)
        since_s = links[0].time_s - self.start_s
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

    def _recoveries(self) -> Iterator[tuple[Mix, float]]:
        """From a mix's end, or from when the cars next have a chance if that gives less.

        A mix cannot be judged if it needs that chance, and the next mix or the end of the drive comes first.
        """
        tracks = [car.watch.tracking() for car in self.cars]
        starts_s = [self.start_s + min(fault.at_s for _, fault in mix) for mix in self.mixes]
        for mix, next_s in zip(self.mixes, [*starts_s[1:], self._end_s], strict=False):
            ended_s = self.start_s + max(fault.end_s for _, fault in mix)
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


def trial_of_seed(folder: Path | None, feedback: Feedback | None, seed: int) -> Outcome:
    convoy = Convoy.of_seed(seed, feedback, with_real=folder is not None)
    return Trial(convoy, convoy.drives(folder)).run()


def _told(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return str(error) if type(error) is Breach else f"{error!r} in {Path(place.filename).name}, line {place.lineno},"


def _slowest_s(tracks: Sequence[Track], since_s: float) -> float:
    return max(recovery_s(track, since_s) for track in tracks)


def _apart_m(first: Track, second: Track) -> Array:
    return np.asarray(np.hypot(*offset_local(first, second)[:, :2].T))
