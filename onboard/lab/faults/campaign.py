"""One convoy's run through its faults, over the simulated radio."""

import traceback
from collections.abc import Sequence
from pathlib import Path

from onboard.lab.drives import TrialDrive
from onboard.lab.faults.car import FaultyCar
from onboard.lab.faults.convoy import Convoy, Feedback, Mix
from onboard.lab.faults.judge import Judge
from onboard.lab.faults.outcome import Outcome
from onboard.lab.faults.watch import Breach
from onboard.lab.loop import radio_between
from onboard.replay.convoy import run_convoy
from onboard.scoring.tracks import scoring_start_s
from onboard.sim.faults import RadioFault
from onboard.sim.radio_faults import with_faults


class Trial:
    """The faults are the convoy's own, unless `mixes` are given."""

    def __init__(self, convoy: Convoy, drives: Sequence[TrialDrive], mixes: Sequence[Mix] | None = None) -> None:
        truths = {drive.setup.settings.node.name: drive.truth for drive in drives}
        self.start_s, end_s = (float(drives[0].truth["time_s"][k]) for k in (0, -1))
        from_s = max(map(scoring_start_s, truths.values())) - self.start_s
        self.mixes = convoy.draw_faults(from_s, end_s - self.start_s) if mixes is None else mixes
        self.judge, self._channel = Judge(convoy, truths, self.mixes), convoy.channel
        self.cars, model, names = list[FaultyCar](), convoy.radio, list(truths)
        for place, drive in enumerate(drives):
            faults = [fault for mix in self.mixes for car, fault in mix if car == place]
            seed, old = 2 * convoy.seed + place, convoy.is_old(place)
            self.cars.append(FaultyCar(drive, names[1 - place], faults, self.start_s, seed, old=old))
            model = with_faults(model, names[place], [fault for fault in faults if type(fault) is RadioFault])
        self.radio = radio_between(drives, model)

    def run(self) -> Outcome:
        try:
            for _ in run_convoy(self.cars, self._channel, radio=self.radio):
                pass
        except Exception as error:
            at_s = max(car.now_s for car in self.cars) - self.start_s
            return self.judge.unfinished(f"{_told(error)} at {at_s:.0f} s")
        return self.judge.outcome([car.watch.tracking() for car in self.cars], self.radio)


def trial_of_seed(folder: Path | None, feedback: Feedback | None, seed: int) -> Outcome:
    convoy = Convoy.of_seed(seed, feedback, with_real=folder is not None)
    return Trial(convoy, convoy.drives(folder)).run()


def _told(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return str(error) if type(error) is Breach else f"{error!r} in {Path(place.filename).name}, line {place.lineno},"
