"""The cars around a daemon under test, and the simulated radio between them. Each car runs the real beams and messages.

They keep formation with the daemon's car. The nearest link with it, and the others with each other in pairs.
"""

import math
from collections.abc import Iterator

import numpy as np

from onboard.bench.peer import TIME_SD_S, Peer
from onboard.config.setup import Setup
from onboard.core.pose import Pose
from onboard.node.linker import Linker
from onboard.scoring.geodesy import earth_fixed, geodetic_of
from onboard.sim.drive import SimulatedDrive
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.station import Station
from onboard.support.journal import Journal

RATE_HZ = 100
DEGREE_M = 111_200.0


class Companion:
    def __init__(self, unit: Setup, drive: SimulatedDrive, name: str, partner: str, place_m: complex) -> None:
        """`place_m` is east and north of the daemon's car."""
        truth, setup = drive.truth, unit.changed("node", name=name).changed("beam", peers=(partner,))
        shifted = truth | {
            "lat_deg": truth["lat_deg"] + place_m.imag / DEGREE_M,
            "lon_deg": truth["lon_deg"] + place_m.real / DEGREE_M / math.cos(math.radians(truth["lat_deg"][0])),
        }
        self.name, self.station = name, Station.of(setup, shifted)
        self.linker = Linker(setup, Journal(), session=1)
        self._shift_earth = (earth_fixed(geodetic_of(shifted)) - earth_fixed(geodetic_of(truth)))[0]

    def step(self, time_s: float, pilot: Pose, radio: SimulatedRadio) -> bytes:
        """Steer, take the radio's readings, and return the message. `pilot` is where the daemon's car lately was."""
        pose = pilot.copy()
        pose.position_earth[:] += self._shift_earth
        self.linker.locate(pose)
        step = self.linker.step(time_s, TIME_SD_S, pose, time_s)
        for command in step.commands:
            if (answer := radio.command(self.name, time_s, command)) and answer.reading:
                self.linker.beams.read(answer.reading)
        return step.datagram


class Company:
    """`partners` must be stepped as the daemon runs. The others are run beforehand, to spare the rig."""

    def __init__(self, unit: Setup, drive: SimulatedDrive, links: int, peers: int, seconds: float) -> None:
        pilot = Peer(drive.setup(), None, 0, drive.truth)
        self._poses = [pilot.step(drive.start_s + k / RATE_HZ).pose for k in range(round(RATE_HZ * seconds))]
        self.partners = [
            Companion(unit, drive, f"p{k}", drive.name, (40 + 3 * k) * 1j ** (4 * k / links + 0.3))
            for k in range(links)
        ]
        self.radio = SimulatedRadio(
            [Station.of(unit, drive.truth), *(partner.station for partner in self.partners)], judging=False
        )
        self.radio.warm_up()
        count = peers - links
        others = [
            Companion(unit, drive, f"o{k}", f"o{k ^ 1}", (110 + 3 * k) * 1j ** (4 * k / count)) for k in range(count)
        ]
        self.overheard = list(self._converse(others)) if others else []  # each message with its time

    def turns(self, cars: list[Companion]) -> Iterator[tuple[float, int, Pose]]:
        """When each car steps, with its place in the list and the pose to go by. They spread over each period."""
        phases_s = ((np.arange(len(cars)) + 0.618) / len(cars) / RATE_HZ).tolist()
        return ((pose.time_s + phase_s, k, pose) for pose in self._poses for k, phase_s in enumerate(phases_s))

    def _converse(self, cars: list[Companion]) -> Iterator[tuple[float, bytes]]:
        radio = SimulatedRadio([car.station for car in cars], judging=False)
        for time_s, k, pose in self.turns(cars):
            message = cars[k].step(time_s, pose, radio)
            cars[k ^ 1].linker.receive(time_s, message)
            yield time_s, message
