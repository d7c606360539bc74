"""The simulated radio of all the cars: commands in, readings out, and the truth kept for judging."""

import itertools
import math
import random
from array import array
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand, Limit, LinkState
from onboard.core.events import Reading
from onboard.core.spending import Spending, pooled_spending
from onboard.replay.air import Answer
from onboard.scoring.geodesy import Array
from onboard.scoring.link import SETTLE_S, in_hole, judgeable
from onboard.scoring.loop import Judged, LinkTruth, cause_of, judge_link
from onboard.scoring.tracks import STALE_S
from onboard.scoring.traffic import NEAREST_M, Traffic, judge_traffic
from onboard.sim.radio.levels import best_shares, obey
from onboard.sim.radio.logbook import SAMPLE_S, Logbook
from onboard.sim.radio.model import Mount, RadioModel
from onboard.sim.radio.propagation import lay_out, transceivers
from onboard.sim.radio.station import Station, Transceiver, dice_for
from onboard.sim.radio.world import ANY_CHANNEL
from onboard.support.errors import UsageError, suggest

LIMIT_EVERY = 20  # samples, for the power that exact knowledge would need: it takes a search of the codebook
NOBODY = (0.0, math.nan, ANY_CHANNEL, 0.0, 0.0)  # the facts of a command that is off


class _Link:
    """One direction: a car's commands towards one peer."""

    def __init__(self, car: Transceiver, peer: Transceiver, cars: list[Transceiver]) -> None:
        self.car, self.peer, self.ends = car, peer, (cars.index(car), cars.index(peer))
        self.number = self.ends[0] * len(cars) + self.ends[1]
        self.spending = Spending()
        self.probes, self.refused_s = array("d"), array("d")  # the first has pairs of a time and a count


class SimulatedRadio:
    """A receiver is disturbed by every transmission on its channel, other than its own and its peer's.

    Times are true ones, on the references' scale, and do not run backwards. Without `judging`, memory does not grow.
    """

    def __init__(self, stations: Sequence[Station], model: RadioModel | None = None, *, judging: bool = True) -> None:
        self.model = model = model or RadioModel()
        names = [station.name for station in stations]
        if len(names) < 2 or len(set(names)) < len(names):
            raise UsageError("the simulated radio needs two cars or more. Give each its own node.name.")
        for name in [*(knock.car for knock in model.knocks), *dict(model.extra_noise_db)]:
            if name not in names:
                raise UsageError(f'the simulated radio has no car "{name}". {suggest(name, names)}')
        self.start_s = float(min(station.reference["time_s"].min(initial=math.inf) for station in stations))
        cars = transceivers(stations, model, self.start_s)
        self.world = lay_out(cars, model, self.start_s)
        self._cars = dict(zip(names, cars, strict=True))
        self._links = {(a.name, b.name): _Link(a, b, cars) for a, b in itertools.permutations(cars, 2)}
        self._dice = {name: random.Random(int(dice_for(model, "readings", name).integers(2**62))) for name in names}
        self._judging, self._logbook = judging, Logbook(self.world, self.start_s)

    def warm_up(self) -> None:
        """Compile now what the first command would otherwise wait for."""
        obey(self.world, 0, 1, self.start_s, -math.inf, np.empty((0, 1)), NOBODY)

    def command(self, name: str, time_s: float, command: BeamCommand) -> Answer | None:
        """Obey a command that the car `name` made at `time_s`. It takes effect the car's beam.delay_s later.

        There is no answer to a command that is off, about an unknown peer, or outside either reference.
        """
        if (car := self._cars.get(name)) is None:
            raise UsageError(f'the simulated radio has no car "{name}". {suggest(name, self._cars)}')
        time_s += car.settings.delay_s
        if self._judging and self._logbook.next_s < time_s:
            self._logbook.sample_until(time_s)
        if (link := self._links.get((name, command.peer))) is None:
            return None
        power_dbm = None if command.state is LinkState.OFF else command.power_dbm
        link.spending.add(time_s, power_dbm, command.limit)
        if power_dbm is None:
            obey(self.world, *link.ends, time_s, -math.inf, np.empty((0, 1)), NOBODY)
            if self._judging and command.limit == Limit.UNSERVED:
                link.refused_s.append(time_s)
            return None
        beams = [car.asked(command)]
        if command.probes and car.settings.feedback == "probes":
            beams += map(car.asked, command.probes)
            if self._judging:
                link.probes.extend((time_s, len(command.probes)))
        life_s = STALE_S if command.expires_s is None else command.expires_s - command.time_s
        channel = ANY_CHANNEL if command.channel is None else float(command.channel)
        facts = 10 ** (power_dbm / 10), float(power_dbm), channel, cause_of(command), float(command.panel or 0)
        if not obey(self.world, *link.ends, time_s, time_s + life_s, table := np.array(beams), facts):
            return None
        dice, true_db = self._dice[name], table.item(0)
        if dice.random() < self.model.readings_lost:
            return Answer(None, true_db)
        snr_db = self._read(true_db, dice)
        probes_db = tuple([self._read(table.item(k, 0), dice) for k in range(1, len(beams))]) if len(beams) > 1 else ()
        return Answer(
            Reading(time_s + self.model.reading_delay_s, command.peer, command.time_s, snr_db, probes_db), true_db
        )

    def true_mounts_deg(self, name: str, time_s: float = math.inf) -> dict[str, Mount]:
        """Each panel's misalignment, named as in a node's calibration. By default after the last knock."""
        return self._cars[name].mounts_deg(time_s)

    def true_gain_error_db(self, name: str, peer: str) -> float:
        return self._cars[name].gain_error_db + self._cars[peer].gain_error_db

    def truth(self, sender: str, receiver: str, from_s: float | None = None, to_s: float = math.inf) -> LinkTruth:
        """One direction of a link once the run is over, where `judgeable`. By default from the end of the warm-up."""
        link = self._links[sender, receiver]
        ends = link.car, link.peer
        first_s, last_s = max(end.first_s for end in ends), min(to_s, *(end.last_s for end in ends))
        self._logbook.sample_until(last_s)
        numbers = np.arange(*(math.ceil((edge_s - self.start_s) / SAMPLE_S) for edge_s in (first_s, last_s)))
        references = link.car.reference, link.peer.reference
        judged = judgeable(references, self.start_s + SAMPLE_S * numbers, from_s)
        return self._truth(link, numbers[judged], self._logbook.samples(link.number))

    def aired(self, sender: str, receiver: str, from_s: float = -math.inf, to_s: float = math.inf) -> LinkTruth:
        """The same of a link that comes and goes: only while the sender has a command in force, and nearer in."""
        link = self._links[sender, receiver]
        from_s, to_s = self._judged_span_s(link, from_s, to_s)
        self._logbook.sample_until(to_s)
        samples = self._logbook.samples(link.number)
        time_s = self.start_s + SAMPLE_S * samples["number"]
        judged = (time_s >= from_s) & (time_s < to_s) & (samples["range_m"] >= NEAREST_M)
        judged &= ~in_hole(link.car.reference, time_s) & ~in_hole(link.peer.reference, time_s)
        return self._truth(link, samples["number"][judged], samples)

    def judge(self, sender: str, receiver: str, from_s: float | None = None, to_s: float = math.inf) -> Judged:
        """Add the two directions, or many drives, with `scoring.loop.pooled`."""
        return judge_link(self.truth(sender, receiver, from_s, to_s))

    def traffic(self) -> Traffic:
        """All that was on the air, once the run is over."""
        refusals = 0
        for link in self._links.values():
            from_s, to_s = self._judged_span_s(link)
            refusals += sum(from_s <= at_s < to_s for at_s in link.refused_s)
        node_s = sum(max(car.last_s - SETTLE_S - car.judged_from_s, 0.0) for car in self._cars.values())
        return judge_traffic(
            (self.aired(*ends) for ends, link in self._links.items() if link.spending.sent), node_s, refusals
        )

    def spent(self) -> dict[str, Any]:
        """Over all commands of all links, judged or not."""
        return pooled_spending(link.spending.figures() for link in self._links.values())

    def facts(self) -> dict[str, Any]:
        return {"simulated": True, **msgspec.to_builtins(self.model), "traffic": self.traffic().figures()}

    def link_facts(self, name: str, peer: str, from_s: float, to_s: float) -> dict[str, float | None] | None:
        """Where both ends have room for each other at all times, it is an outage to have no command."""
        if (link := self._links.get((name, peer))) is None:
            return None
        if link.car.has_room_for(peer, len(self._cars)) and link.peer.has_room_for(name, len(self._cars)):
            truth = self.truth(name, peer, self._judged_span_s(link, from_s)[0], to_s)
        else:
            truth = self.aired(name, peer, from_s, to_s)
        return judge_link(truth).figures() if len(truth.time_s) else None

    def _read(self, snr_db: float, dice: random.Random) -> float | None:
        model = self.model
        snr_db += dice.gauss(0.0, model.reading_sd_db)
        if not snr_db >= model.hearing_db:
            return None
        return round(snr_db / model.reading_step_db) * model.reading_step_db if model.reading_step_db else snr_db

    def _judged_span_s(self, link: _Link, from_s: float = -math.inf, to_s: float = math.inf) -> tuple[float, float]:
        ends = link.car, link.peer
        return max(from_s, *(end.judged_from_s for end in ends)), min(to_s, *(end.last_s - SETTLE_S for end in ends))

    def _truth(self, link: _Link, numbers: np.ndarray, samples: np.ndarray) -> LinkTruth:
        """At the samples of these numbers, of which some may have had no command."""
        _, at, rows = np.intersect1d(numbers, samples["number"], assume_unique=True, return_indices=True)

        def column(name: str, missing: float = math.nan) -> Array:
            values = np.full(len(numbers), missing)
            values[at] = samples[name][rows]
            return values

        time_s, settings = self.start_s + SAMPLE_S * numbers, link.peer.settings
        asked_s, counts = np.array(link.probes).reshape(-1, 2).T
        asked = np.r_[0, np.cumsum(counts)]
        probes = asked[np.searchsorted(asked_s, time_s + SAMPLE_S)] - asked[np.searchsorted(asked_s, time_s)]
        some_s = time_s[::LIMIT_EVERY].copy()
        best_shares(self.world, *link.ends[::-1], some_s, shares := np.empty(len(some_s)))
        limit_dbm = settings.snr_min_db + link.peer.noise_dbm - 10 * np.log10(shares)
        snr_db, cause = column("snr_db"), column("cause", 0).astype(int)
        out, spare_db = ~(snr_db >= settings.snr_min_db), column("alone_db") - settings.snr_min_db
        rise_db = column("alone_db") - np.where(np.isfinite(snr_db), snr_db, math.nan)
        powers = column("power_dbm"), column("panel"), probes, limit_dbm
        return LinkTruth(SAMPLE_S, time_s, snr_db, out, cause, *powers, spare_db, rise_db)
