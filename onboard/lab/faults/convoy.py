"""What a seed stands for: two cars, their radios and settings, and the faults that they meet."""

import functools
import random
from pathlib import Path
from typing import Literal, get_args

import msgspec

from onboard.lab.drives import TrialDrive, reseeded, rtk_drive, simulated
from onboard.peers.keys import KEY_BYTES, Keys
from onboard.replay.convoy import Channel
from onboard.sim.faults import MOST_KNOCK_DEG, USUAL_SIZES, Fault, Kind, RadioFault, RadioKind
from onboard.sim.planar_array import Design, codebook_text
from onboard.sim.radio.model import RadioModel
from onboard.sim.routes import Route
from onboard.sim.variety import random_scenario

Feedback = Literal["none", "snr", "probes"]
Mix = list[tuple[int, Fault | RadioFault]]  # each with the place of the car that suffers it

# Seeds take these in turn. The periods share no factor, so every combination comes.
ROUTES = (Route.LAP, Route.TOWN, Route.HILLS, Route.MOTORWAY)  # In a tunnel a restarted node has nothing to start from.
FEEDBACKS: tuple[Feedback, ...] = ("probes", "none", "snr", "probes", "none")
TOWN_EVERY, OLD_EVERY, REAL_EVERY = 3, 7, 8

CALM_S = (12.0, 30.0)  # between one mix of faults and the next
LONGEST_S = {"gnss_loss": 30.0, "gnss_jump": 8.0, "multipath": 15.0, "imu_gap": 2.0, "imu_freeze": 2.0}
LONGEST_S |= {"restart": 2.0, "clock_step": 6.0}
USUAL_LONGEST_S = 8.0
SHARES = ("datagram_loss", "datagram_delay", "datagram_reorder", "reading_loss")  # never above their usual size
RADIO_WEIGHT = 2  # against a fault of the car, of which there are three times as many kinds
SLOW_CHANNEL = Channel(latency_s=0.05, loss=0.1, rate_hz=20.0)


class Convoy(msgspec.Struct, frozen=True):
    seed: int
    feedback: Feedback = "none"
    town: bool = False  # The receivers err as among buildings.
    real: bool = False  # The IMU's log is a real one.
    old_peer: bool = False  # The follower is release 0.2.0.
    antenna: Literal["narrow", "broad", "panels"] = "broad"  # beams from 1.8 deg; from 6 deg; four 8×8 arrays
    perfect_radio: bool = False
    probes_per_s: float = 400.0
    rate_hz: float = 100.0
    slow_link: bool = False
    keyed: bool = True

    @classmethod
    def of_seed(cls, seed: int, feedback: Feedback | None = None, with_real: bool = False) -> "Convoy":
        dice, real = random.Random(f"convoy {seed}"), with_real and seed % REAL_EVERY == REAL_EVERY - 1
        feedback, old_peer = feedback or FEEDBACKS[seed % len(FEEDBACKS)], seed % OLD_EVERY == OLD_EVERY - 1
        return cls(
            seed,
            feedback,
            town=seed % TOWN_EVERY == TOWN_EVERY - 1 and not real,
            real=real,
            old_peer=old_peer,
            antenna=dice.choice(("narrow", "broad", "broad", "panels")),
            # A real radio's faults call for margins, behind which the open loop's own errors could hide.
            perfect_radio=dice.random() < 0.5 and feedback == "none",
            probes_per_s=dice.choice((400.0, 400.0, 400.0, 20.0)),
            rate_hz=dice.choice((100.0, 50.0)),
            slow_link=dice.random() < 0.2,
            keyed=dice.random() < 0.8,
        )

    @property
    def channel(self) -> Channel:
        return msgspec.structs.replace(SLOW_CHANNEL if self.slow_link else Channel(), seed=self.seed)

    @property
    def radio(self) -> RadioModel:
        return RadioModel(seed=self.seed).perfect() if self.perfect_radio else RadioModel(seed=self.seed)

    def is_old(self, place: int) -> bool:
        return self.old_peer and place == 1

    def listens(self, place: int) -> bool:
        """Whether that car has feedback on."""
        return self.feedback != "none" and not self.is_old(place)

    def drives(self, folder: Path | None = None, duration_s: float | None = None) -> list[TrialDrive]:
        """`folder` has the real drive."""
        if self.real and folder:
            drives = reseeded(rtk_drive(folder), self.seed)
        else:
            drives = simulated_convoy(self.seed, duration_s, town=self.town)
        return [self._fitted(drive, place) for place, drive in enumerate(drives)]

    def _fitted(self, drive: TrialDrive, place: int) -> TrialDrive:
        """A node is told what a data sheet would say of its radio, and nothing of this one's own faults."""
        setup = drive.setup.changed("node", rate_hz=self.rate_hz).changed(
            "beam",
            feedback=self.feedback if self.listens(place) else "none",
            probes_per_s=self.probes_per_s,
            shadowing_db=self.radio.shadowing_db,
            min_width_deg=6.0 if self.antenna == "broad" else 1.8,
        )
        if self.is_old(place):
            setup = setup.changed("beam", interference=False)
        elif not self.listens(place):
            setup = setup.changed("beam", mount_sd_deg=self.radio.mount_sd_deg)
        keys = Keys(random.Random(self.seed).randbytes(KEY_BYTES)).text() if self.keyed else None
        setup = msgspec.structs.replace(setup, keys=keys, codebook=_panels() if self.antenna == "panels" else None)
        return msgspec.structs.replace(drive, setup=setup)

    def draw_faults(self, from_s: float, to_s: float) -> list[Mix]:
        """Mixes of one to three overlapping faults."""
        dice, mixes, turned_deg = random.Random(self.seed), list[Mix](), [0.0, 0.0]
        kinds = [(place, kind) for place in (0, 1) for kind in self._kinds(place)]
        at_s = from_s + dice.uniform(0, CALM_S[0])
        while True:
            mix: Mix = []
            drawn = {kind: place for place, kind in dice.sample(kinds, dice.choice((1, 1, 2, 3)))}
            for kind, place in drawn.items():
                size = dice.uniform(0.2, 1.0) if kind in SHARES else 3 ** dice.uniform(-1, 1)
                size *= USUAL_SIZES.get(kind, 0.0) * (dice.choice((-1, 1)) if "clock" in kind else 1)
                if kind == "knock":  # Knocks add up, so each goes back towards straight, or past it.
                    size = min(size, MOST_KNOCK_DEG) * (-1 if turned_deg[place] > dice.uniform(-1, 1) else 1)
                    turned_deg[place] += size
                span_s = at_s + dice.uniform(0, 2), dice.uniform(0.1, 1.0) * LONGEST_S.get(kind, USUAL_LONGEST_S)
                mix.append((place, (RadioFault if kind in get_args(RadioKind) else Fault)(kind, *span_s, size)))  # type: ignore[arg-type]
            if (at_s := max(fault.end_s for _, fault in mix) + dice.uniform(*CALM_S)) > to_s:
                return mixes
            mixes.append(mix)

    def _kinds(self, place: int) -> list[Kind | RadioKind]:
        """Those that this car could notice. With feedback off, nothing shows it an obstacle or a knock."""
        reported = self.listens(0) and self.listens(1)  # Reports then stand in for promises.
        unheard = ["false_promise" if reported else "false_report", *(["false_links"] if self.old_peer else [])]
        kinds = [kind for kind in get_args(Kind) if kind not in unheard]
        return kinds + [*get_args(RadioKind)] * (RADIO_WEIGHT * self.listens(place))


def simulated_convoy(seed: int, duration_s: float | None = None, *, town: bool = False) -> list[TrialDrive]:
    return simulated(random_scenario(seed, 2, ROUTES[seed % len(ROUTES)], duration_s, town=town))


@functools.cache
def _panels() -> str:
    return codebook_text(Design())
