"""One car's end of the simulated radio: where it really is, and how its panels really sit."""

import functools
import math
import zlib

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand, Probe
from onboard.beam.settings import BeamSettings
from onboard.config.setup import Setup
from onboard.scoring.geodesy import Array, Track, attitude_of, earth_fixed, earth_from_local, geodetic_of
from onboard.scoring.geodesy import local_from_body as turned_by
from onboard.scoring.tracks import has_attitude, scoring_start_s
from onboard.sim.radio.antennas import Listed
from onboard.sim.radio.levels import FREE
from onboard.sim.radio.model import Mount, RadioModel
from onboard.support.errors import UsageError


class Station(msgspec.Struct, frozen=True):
    """A car or a roadside unit, as the simulated radio needs it."""

    name: str
    reference: Track  # with all three angles
    settings: BeamSettings = BeamSettings()
    codebook: str | None = None  # the text of beam.codebook
    roadside: bool = False  # A mast is in nobody's way.

    @classmethod
    def of(cls, setup: Setup, reference: Track) -> "Station":
        settings = setup.settings
        return cls(settings.node.name, reference, settings.beam, setup.codebook, settings.roadside is not None)


def dice_for(model: RadioModel, *names: str) -> np.random.Generator:
    """By name, so that a car's faults do not depend on which others there are."""
    return np.random.default_rng([model.seed, *(zlib.crc32(name.encode()) for name in names)])


class Transceiver:
    def __init__(self, station: Station, listed: Listed | None, model: RadioModel, start_s: float) -> None:
        self.name, self.reference, self.settings = station.name, station.reference, station.settings
        self.listed, self.roadside = listed, station.roadside
        if len(self.reference["time_s"]) < 2 or not has_attitude(self.reference):
            raise UsageError(
                f"the simulated radio needs roll, pitch and heading in every row of {self.name}'s reference, "
                "and two rows or more. Fill them in, or use another drive."
            )
        geodetic = geodetic_of(self.reference)
        places_m, axes = earth_fixed(geodetic), earth_from_local(geodetic) @ attitude_of(self.reference)
        driven_m = np.r_[0.0, np.nancumsum(np.linalg.norm(np.diff(places_m, axis=0), axis=1))]
        self.motion = np.column_stack([self.reference["time_s"], places_m, axes.reshape(-1, 9), driven_m])
        self.first_s, self.last_s = self.reference["time_s"][[0, -1]].tolist()

        self._places = listed.places if listed else {None: self.settings.antenna_m}
        dice = dice_for(model, "car", self.name)
        self.gain_error_db = model.gain_error_db + model.gain_error_sd_db * float(dice.standard_normal())
        self.noise_dbm = self.settings.noise_dbm + dict(model.extra_noise_db).get(self.name, 0.0)
        self._mounts = [(-math.inf, model.mount_sd_deg * dice.standard_normal((len(self._places), 3)))]
        for knock in sorted((k for k in model.knocks if k.car == self.name), key=lambda knock: knock.at_s):
            if not any(hit := [knock.panel in (None, panel) for panel in self._places]):
                raise UsageError(f"a knock names panel {knock.panel}, which {self.name} lacks. Name one that it has.")
            self._mounts.append((start_s + knock.at_s, self._mounts[-1][1] + np.outer(hit, knock.by_deg)))

    @functools.cached_property
    def judged_from_s(self) -> float:
        return scoring_start_s(self.reference)

    def panels(self, time_s: float) -> Array:
        """Each one's place, and body_from_panel by rows."""
        roll, pitch, yaw = np.radians(list(self.mounts_deg(time_s).values())).T
        # A heading counts clockwise from the second axis, and a yaw counter-clockwise from the first.
        body_from_panel = turned_by(np.column_stack([roll, pitch, np.pi / 2 - yaw]))
        return np.column_stack([list(self._places.values()), body_from_panel.reshape(-1, 9)])

    def mounts_deg(self, time_s: float) -> dict[str, Mount]:
        """Named as in a node's calibration."""
        mounts = next(mounts for from_s, mounts in reversed(self._mounts) if time_s >= from_s)
        names = ["antenna_mount_deg" if panel is None else f"panel_{panel}_mount_deg" for panel in self._places]
        return {name: (roll, pitch, yaw) for name, (roll, pitch, yaw) in zip(names, mounts.tolist(), strict=True)}

    def asked(self, beam: BeamCommand | Probe) -> tuple[float, ...]:
        """As `levels.obey` takes it. A codebook's beam goes by its numbers alone."""
        if self.listed is None:
            return (
                FREE,
                beam.azimuth_deg or 0.0,
                beam.elevation_deg or 0.0,
                beam.width_az_deg or 0.0,
                beam.width_el_deg or 0.0,
            )
        if (row := self.listed.rows.get((beam.panel, beam.beam_index))) is None:
            raise UsageError(
                f"{self.name} asks for beam {beam.beam_index} of panel {beam.panel}, which the simulated radio's "
                "codebook lacks. Give both the same beam.codebook."
            )
        return (row,)

    def has_room_for(self, peer: str, everyone: int) -> bool:
        """Whether its settings let it serve this peer at all times, among so many nodes."""
        named = self.settings.peers
        return (peer in named or not named) and (len(named) or everyone - 1) <= self.settings.max_links
