"""A two-way road and a junction, for right-hand traffic. Every road ends in a loop, so the cars come back for ever.

Places are metres ahead of the origin and to its left, held as one complex number.
"""

import cmath
import math
from enum import IntEnum

import msgspec
import numpy as np
from numpy.random import Generator

from onboard.sim.routes import Leg, Route, arc

OFFSET_M = 1.75  # of a lane's middle from the road's
BOX_M = 10.0  # from the middle of the junction to each stop line
ARM_M = 110.0
APPROACH_M = 80.0  # that every car has before its first stop line, to find its heading in
TOWN_M_S, COUNTRY_M_S = 13.9, 20.0
STRAIGHT_M, BEND_RADIUS_M, BEND_DEG = 400.0, 500.0, 25.0  # the two-way road is a bend between two straights
PARKED_M = 9.0  # from one car to the next
MAST_AT, MAST_HEIGHT_M = complex(9.0, 9.0), 6.0  # on a corner


class Turn(IntEnum):
    """By how many arms, counter-clockwise, the exit lies from the entry."""

    RIGHT = 1
    AHEAD = 2
    LEFT = 3


TURN_SHARES = (0.25, 0.5, 0.25)
_ACROSS = {
    Turn.RIGHT: arc(BOX_M - OFFSET_M, -90.0, TOWN_M_S),
    Turn.AHEAD: Leg(2 * BOX_M, TOWN_M_S),
    Turn.LEFT: arc(BOX_M + OFFSET_M, 90.0, TOWN_M_S),
}


class Lane(msgspec.Struct, frozen=True):
    start: complex
    direction: float  # at the start, counter-clockwise from ahead
    legs: list[Leg]

    @property
    def length_m(self) -> float:
        return sum(leg.length_m for leg in self.legs)


class Visit(msgspec.Struct, frozen=True):
    """A car's way along one lane and on to the next. Distances count along its whole trip."""

    lane: int
    next_lane: int
    turn: Turn | None  # None where one lane simply runs into the next
    from_m: float
    line_m: float  # the end of the lane
    to_m: float


class Trip(msgspec.Struct, frozen=True):
    """It counts from the start of the first lane, and the car is parked at `parked_m`."""

    first: Lane
    parked_m: float
    legs: list[Leg]
    visits: list[Visit]


def trips_on(route: Route, cars: int, duration_s: float, rng: Generator) -> list[Trip]:
    """The cars take the lanes in turn: spread out along a junction's arms, or as two platoons that will meet."""
    junction = route is Route.JUNCTION
    lanes = _arms() if junction else _both_ways()
    rows, trips = math.ceil(cars / len(lanes)), []
    for place, dice in enumerate(rng.spawn(cars)):
        row, lane = divmod(place, len(lanes))
        if junction:
            parked_m = (lanes[lane].length_m - APPROACH_M) * (1 - (row + dice.uniform(0.0, 0.4)) / rows)
        else:
            parked_m = PARKED_M * (rows - row)
        first, at_m, legs, visits = lanes[lane], 0.0, [], []
        while at_m < parked_m + 1.2 * COUNTRY_M_S * (duration_s + 30):
            turn = Turn(int(dice.choice(list(Turn), p=TURN_SHARES))) if junction else None
            across, line_m = [_ACROSS[turn]] if turn else [], at_m + lanes[lane].length_m
            legs += [*lanes[lane].legs, *across]
            to_m = line_m + sum(leg.length_m for leg in across)
            visits.append(Visit(lane, (lane + (turn or 1)) % len(lanes), turn, at_m, line_m, to_m))
            lane, at_m = visits[-1].next_lane, to_m
        trips.append(Trip(first, parked_m, legs, visits))
    return trips


def trace(start: complex, direction: float, legs: list[Leg], step_m: float) -> np.ndarray:
    """The places along the legs, every `step_m`."""
    ends_m = np.cumsum([0.0, *(leg.length_m for leg in legs)])
    turned = np.radians(np.cumsum([0.0, *(leg.left_deg for leg in legs)]))
    midway = direction + np.interp(np.arange(step_m / 2, ends_m[-1], step_m), ends_m, turned)
    return np.asarray(start + np.r_[0, np.cumsum(step_m * np.exp(1j * midway))])


def _loop(entry_m: float = 20.0, radius_m: float = 14.0) -> list[Leg]:
    """From one lane round to the other. The circle's centre lies on the middle of the road."""
    swing_deg = math.degrees(math.acos((OFFSET_M + entry_m) / (entry_m + radius_m)))
    return [arc(entry_m, -swing_deg, 8.0), arc(radius_m, 180 + 2 * swing_deg, 8.0), arc(entry_m, -swing_deg, 8.0)]


def _arms() -> list[Lane]:
    """Each leaves the junction, turns round and comes back to its stop line."""
    legs = [Leg(ARM_M, TOWN_M_S), *_loop(), Leg(ARM_M, TOWN_M_S)]
    return [Lane(complex(BOX_M, -OFFSET_M) * 1j**k, k * math.pi / 2, legs) for k in range(4)]


def _both_ways() -> list[Lane]:
    straight, bend = Leg(STRAIGHT_M, COUNTRY_M_S), math.radians(BEND_DEG)
    there = [straight, arc(BEND_RADIUS_M + OFFSET_M, BEND_DEG, COUNTRY_M_S), straight, *_loop()]
    back = [straight, arc(BEND_RADIUS_M - OFFSET_M, -BEND_DEG, COUNTRY_M_S), straight, *_loop()]
    centre = complex(STRAIGHT_M, BEND_RADIUS_M)
    far = centre + complex(STRAIGHT_M, OFFSET_M - BEND_RADIUS_M) * cmath.exp(1j * bend)
    return [Lane(complex(0.0, -OFFSET_M), 0.0, there), Lane(far, bend + math.pi, back)]
