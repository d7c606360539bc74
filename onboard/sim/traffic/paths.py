"""The traffic's paths over the Earth, on gently rolling ground that all the cars share."""

import cmath
import math

import numpy as np
from numpy.random import Generator
from scipy.interpolate import make_interp_spline

from onboard.scoring.geodesy import Array, moved, radii_m
from onboard.sim.noise import smooth, undulation
from onboard.sim.path import CAMBER, PEDAL_S, STEP_M, STEP_S, Path
from onboard.sim.routes import Route
from onboard.sim.traffic import drivers
from onboard.sim.traffic.roads import MAST_AT, MAST_HEIGHT_M, Trip, trace, trips_on

STEERING_M = 10.0
WEAVE_M, WEAVE_LENGTH_M = 0.12, 80.0  # the sigma of a car's place in its lane, and over what way that changes
GRADE, HILL_M = 0.008, (150.0, 600.0)  # the steepest of each of the ground's waves, and their lengths
WAVES = 4
LEAD_IN_M = 20.0  # of straight road before a trip, as smoothing bends the ends of a line


class Ground:
    def __init__(self, origin: Array, heading: float, rng: Generator) -> None:
        self.heading = heading
        self._origin = origin
        self._waves = math.tau / rng.uniform(*HILL_M, WAVES) * np.exp(1j * rng.uniform(0, math.tau, WAVES))
        self._phases = rng.uniform(0, math.tau, WAVES)

    def geodetic(self, places: np.ndarray, above_m: float = 0.0) -> Array:
        phases = np.outer(places, self._waves.conj()).real + self._phases
        up_m = (np.sin(phases) - np.sin(self._phases)) @ (GRADE / np.abs(self._waves)) + above_m
        level_m = places * cmath.exp(1j * (math.pi / 2 - self.heading))
        return moved(self._origin[None], np.column_stack([level_m.real, level_m.imag, up_m]))


def traffic_paths(
    route: Route, cars: int, headway_s: float, duration_s: float, parked_s: float, ground: Ground, rng: Generator
) -> list[Path]:
    trips = trips_on(route, cars, duration_s, rng)
    driven_m = drivers.drive(trips, headway_s, duration_s + PEDAL_S, rng)
    known_s = parked_s + drivers.STEP_S * np.arange(len(driven_m))
    time_s, paths = np.arange(0.0, duration_s + PEDAL_S, STEP_S), []
    for trip, column, dice in zip(trips, driven_m.T, rng.spawn(cars), strict=True):
        rounded_m = smooth(np.interp(time_s, known_s, column), PEDAL_S / STEP_S)
        paths.append(_along(trip, rounded_m[time_s < duration_s], ground, dice))
    return paths


def mast_path(duration_s: float, ground: Ground) -> Path:
    """The roadside unit stands level, and faces the middle of the junction."""
    zeros = np.zeros(math.ceil(duration_s / STEP_S))
    geodetic = ground.geodetic(zeros + MAST_AT, MAST_HEIGHT_M)
    return Path(geodetic, zeros, zeros + ground.heading - cmath.phase(-MAST_AT), zeros, zeros, zeros, zeros)


def _along(trip: Trip, driven_m: Array, ground: Ground, rng: Generator) -> Path:
    start, direction = trip.first.start, trip.first.direction
    lead_in = start + cmath.exp(1j * direction) * np.arange(-LEAD_IN_M, 0.0, STEP_M)
    places = np.r_[lead_in, trace(start, direction, trip.legs, STEP_M)][: int((driven_m[-1] + 3 * LEAD_IN_M) / STEP_M)]
    places += 1j * np.gradient(places, STEP_M) * WEAVE_M * undulation(rng, len(places), WEAVE_LENGTH_M / STEP_M)
    geodetic = ground.geodetic(places)
    rounded = smooth(geodetic - geodetic[0], STEERING_M / STEP_M)
    line = make_interp_spline(STEP_M * np.arange(len(places)) - LEAD_IN_M, rounded, k=5)

    geodetic, per_m = geodetic[0] + line(driven_m), line(driven_m, 1)
    per_lon, per_lat = radii_m(geodetic[:, 0], geodetic[:, 2])
    east, north, up = per_lon * per_m[:, 1], per_lat * per_m[:, 0], per_m[:, 2]
    facing, level = np.unwrap(np.arctan2(east, north)), np.hypot(east, north)
    speed_m_s = np.hypot(level, up) * np.gradient(driven_m, STEP_S).round(9)
    bank, lateral_m_s2 = np.full_like(up, CAMBER), -np.gradient(facing, STEP_S) * speed_m_s
    return Path(geodetic, speed_m_s, facing, np.arctan2(up, level), bank, lateral_m_s2, np.zeros_like(up))
