"""Roads, as endless sequences of straights and arcs."""

import itertools
import math
from collections.abc import Iterator
from enum import IntEnum, StrEnum

import msgspec
import numpy as np
from numpy.random import Generator

LAP_M = 2900.0


class Route(StrEnum):
    LAP = "lap"
    TOWN = "town"
    HILLS = "hills"
    MOTORWAY = "motorway"
    TUNNEL = "tunnel"
    TWO_WAY = "two-way"
    JUNCTION = "junction"


TRAFFIC_ROUTES = (Route.TWO_WAY, Route.JUNCTION)  # where each car goes its own way
CONVOY_ROUTES = tuple(route for route in Route if route not in TRAFFIC_ROUTES)
DEFAULT_DURATION_S = {
    Route.LAP: 210.0,
    Route.TOWN: 300.0,
    Route.HILLS: 300.0,
    Route.MOTORWAY: 300.0,
    Route.TUNNEL: 360.0,
    Route.TWO_WAY: 120.0,
    Route.JUNCTION: 120.0,
}


class Sky(IntEnum):
    OPEN = 0
    POOR = 1
    HIDDEN = 2


class Leg(msgspec.Struct, frozen=True):
    length_m: float
    speed_m_s: float  # the most that the driver wants; negative in reverse
    left_deg: float = 0.0  # by how much the car turns
    rise_m: float = 0.0
    sky: Sky = Sky.OPEN
    wait_s: float = 0.0  # at its end


def legs_of(route: Route, rng: Generator) -> Iterator[Leg]:
    """Of one of CONVOY_ROUTES."""
    if route is Route.LAP:
        return itertools.cycle(lap())
    return {Route.TOWN: _town, Route.HILLS: _hills, Route.MOTORWAY: _motorway, Route.TUNNEL: _tunnel}[route](rng)


def arc(radius_m: float, left_deg: float, speed_m_s: float) -> Leg:
    return Leg(radius_m * math.radians(abs(left_deg)), speed_m_s, left_deg)


def _roundabout(left_deg: float, radius_m: float = 16.0) -> list[Leg]:
    """In right-hand traffic: bear right to enter, circle to the left, bear right to leave."""
    return [arc(22.0, -45.0, 7.0), arc(radius_m, left_deg + 90.0, 7.0), arc(22.0, -45.0, 8.0)]


def lap() -> list[Leg]:
    """A closed suburban lap: fast straights, four roundabouts, a flyover, and a bridge that hides the sky."""
    flyover = [Leg(110.0, 22.0, rise_m=5.0), Leg(50.0, 22.0), Leg(110.0, 22.0, rise_m=-5.0)]
    bridge = [Leg(70.0, 17.0, rise_m=-2.0), Leg(15.0, 17.0, sky=Sky.POOR), Leg(35.0, 17.0, sky=Sky.HIDDEN)]
    bridge += [Leg(25.0, 17.0, sky=Sky.POOR), Leg(70.0, 17.0, rise_m=2.0)]

    def with_straights(first_m: float, second_m: float, third_m: float) -> list[Leg]:
        return [
            *(Leg(first_m, 26.0), *_roundabout(90.0)),
            *(Leg(second_m, 22.0), *flyover, *_roundabout(70.0, 20.0)),
            *(Leg(250.0, 25.0), arc(400.0, 35.0, 25.0), Leg(third_m, 25.0), *_roundabout(75.0)),
            *(Leg(100.0, 17.0), *bridge, Leg(90.0, 17.0), *_roundabout(90.0, 14.0)),
        ]

    # The end point and the length are linear in the three free straights: solve for a closed lap of LAP_M.
    base = _reach(with_straights(0.0, 0.0, 0.0))
    slopes = np.column_stack([_reach(with_straights(*unit)) - base for unit in np.eye(3)])
    return with_straights(*np.linalg.solve(slopes, np.array([0.0, 0.0, LAP_M]) - base).tolist())


def _reach(legs: list[Leg]) -> np.ndarray:
    """How far ahead and to the left the legs end, and their length."""
    length_m, turn = np.array([(leg.length_m, math.radians(leg.left_deg)) for leg in legs]).T
    chord_m, direction = length_m * np.sinc(turn / (2 * np.pi)), np.cumsum(turn) - turn / 2
    return np.array([chord_m @ np.cos(direction), chord_m @ np.sin(direction), length_m.sum()])


def _side(rng: Generator) -> float:
    return 1.0 if rng.random() < 0.5 else -1.0


def _town(rng: Generator) -> Iterator[Leg]:
    """Backs out of a parking place, then blocks with junctions and traffic lights."""
    yield Leg(4.0, -1.2)
    yield Leg(10.0, -1.5, 70.0 * _side(rng), wait_s=3.0)
    while True:
        length_m, speed_m_s = rng.uniform(90, 350), rng.uniform(8, 15)
        sky = Sky.POOR if rng.random() < 0.15 else Sky.OPEN
        wait_s = rng.uniform(4, 25) if rng.random() < 0.45 else 0.0
        yield Leg(length_m, speed_m_s, rng.normal(0, 6), length_m * rng.normal(0, 0.015), sky, wait_s)
        if rng.random() < 0.2:
            yield from _roundabout(90.0 * int(rng.integers(-1, 3)) + 20.0)
        else:
            yield arc(rng.uniform(9, 16), _side(rng) * rng.uniform(70, 105), 5.0)


def _hills(rng: Generator) -> Iterator[Leg]:
    """Bends and hairpins, on grades of up to 10%."""
    height_m = grade = 0.0
    while True:
        grade = float(np.clip(0.6 * grade + rng.normal(0, 0.045) - height_m / 8000, -0.1, 0.1))
        if rng.random() < 0.2:
            bend = arc(rng.uniform(14, 25), _side(rng) * rng.uniform(130, 175), 8.0)
        else:
            bend = arc(rng.uniform(50, 220), _side(rng) * rng.uniform(20, 80), 20.0)
        for leg in (Leg(rng.uniform(60, 300), rng.uniform(14, 23)), bend):
            height_m += grade * leg.length_m
            yield msgspec.structs.replace(leg, rise_m=grade * leg.length_m)


def _motorway(rng: Generator) -> Iterator[Leg]:
    """A slip road, then long curves and changes of lane."""
    yield Leg(150.0, 16.0)
    yield arc(60.0, -rng.uniform(60, 200), 14.0)
    height_m = 0.0
    while True:
        length_m, speed_m_s = rng.uniform(400, 1200), rng.uniform(26, 37)
        rise_m = length_m * (rng.normal(0, 0.015) - height_m / 20000)
        height_m += rise_m
        yield Leg(length_m, speed_m_s, math.degrees(length_m * rng.normal(0, 1 / 2500)), rise_m)
        swerve_deg = 2.5 * _side(rng)
        yield from (Leg(80.0, speed_m_s, swerve_deg), Leg(80.0, speed_m_s, -swerve_deg))


def _tunnel(rng: Generator) -> Iterator[Leg]:
    """Open road for a minute or two, then two to three minutes underground, and again."""
    hills = _hills(rng)
    while True:
        open_m = 0.0
        while open_m < 1300:
            yield (leg := next(hills))
            open_m += leg.length_m
        speed_m_s = rng.uniform(18, 24)
        third_m = speed_m_s * rng.uniform(40, 55)
        for grade in (-0.02, 0.0, 0.02):
            yield Leg(third_m, speed_m_s, rng.normal(0, 25), grade * third_m, Sky.HIDDEN)
        yield Leg(40.0, speed_m_s, sky=Sky.POOR)
