"""How far each car has come at each time: behind the car ahead, by the traffic lights, and giving way to turn left.

Following is Treiber, Hennecke and Helbing's intelligent driver model, with a stop line as a car that stands.
"""

import math

import numpy as np
from numpy.random import Generator

from onboard.scoring.geodesy import Array
from onboard.sim.path import ACCELERATION, BRAKING, CORNERING
from onboard.sim.traffic.roads import Trip, Turn

STEP_S = 0.2
GRID_M = 1.0
CAR_M, NOSE_M = 4.5, 3.6  # a car's length, and how much of it is ahead of the rear axle
STANDING_GAP_M = 2.5
HEADWAY_S, LEAST_HEADWAY_S, MOST_HEADWAY_S = 1.5, 0.8, 5.0  # from the tail of the car ahead
CREEP_M_S, CREEP_M_S2 = 0.3, 0.4  # a driver stops rather than go slower than this, and sets off no more gently
GREEN_S, ALL_RED_S = 14.0, 4.0  # opposite arms have green together
ACCEPTED_GAP_S = 6.0  # before oncoming traffic, to turn left


class Driver:
    def __init__(self, trip: Trip, headway_s: float, rng: Generator) -> None:
        self.at_m, self.speed_m_s = trip.parked_m, 0.0
        self.cleared = False  # to cross the junction, from then until the car has left it
        self._visits = iter(trip.visits)
        self.visit = next(self._visits)
        self._headway_s = headway_s * rng.uniform(0.9, 1.1)
        self._acceleration = ACCELERATION * rng.uniform(0.8, 1.1)
        self._limit_m_s = _speed_limits(trip, rng.uniform(0.92, 1.05))

    @property
    def to_line_m(self) -> float:
        return self.visit.line_m - self.at_m - NOSE_M

    @property
    def must_decide(self) -> bool:
        """Whether it is time to brake for the stop line, or to go on."""
        braking_m = self.speed_m_s * self._headway_s + self.speed_m_s**2 / BRAKING
        return self.visit.turn is not None and self.to_line_m < braking_m + 2 * STANDING_GAP_M

    def ahead_m(self, other: "Driver") -> float:
        """How far the other is ahead on our way. Infinite if it is not."""
        ours, along_m = self.visit, other.at_m - other.visit.from_m
        if other.visit.lane == ours.lane and ours.from_m + along_m > self.at_m and other is not self:
            return ours.from_m + along_m - self.at_m
        return ours.to_m + along_m - self.at_m if other.visit.lane == ours.next_lane else math.inf

    def next_speed_m_s(self, drivers: list["Driver"]) -> float:
        speed_m_s, limit_m_s = self.speed_m_s, self._limit_m_s[int(self.at_m / GRID_M)]
        leader = min(drivers, key=self.ahead_m)
        crowding = self._crowding(self.ahead_m(leader) - CAR_M, leader.speed_m_s)
        if self.must_decide and not self.cleared:
            crowding = max(crowding, self._crowding(self.to_line_m + STANDING_GAP_M / 2, 0.0))
        # The lesser of the two terms, not their sum, so that a platoon keeps its headway at the speed limit too.
        change = self._acceleration * (1 - max((speed_m_s / limit_m_s) ** 4, crowding))
        if speed_m_s < CREEP_M_S and change < CREEP_M_S2:
            return 0.0
        return float(min(max(speed_m_s + change * STEP_S, 0.0), limit_m_s))

    def move(self, speed_m_s: float) -> None:
        self.at_m += (self.speed_m_s + speed_m_s) / 2 * STEP_S
        self.speed_m_s = speed_m_s
        if self.at_m >= self.visit.to_m:
            self.visit, self.cleared = next(self._visits), False

    def _crowding(self, gap_m: float, other_m_s: float) -> float:
        closing_s = (self.speed_m_s - other_m_s) / (2 * math.sqrt(self._acceleration * BRAKING))
        wanted_m = STANDING_GAP_M + self.speed_m_s * max(self._headway_s + closing_s, 0.0)
        return (wanted_m / max(gap_m, 0.01)) ** 2


def drive(trips: list[Trip], headway_s: float, duration_s: float, rng: Generator) -> Array:
    """The distance along each trip, a column for each, every STEP_S from when the cars set off."""
    drivers = [Driver(trip, headway_s, dice) for trip, dice in zip(trips, rng.spawn(len(trips)), strict=True)]
    phase_s = GREEN_S + ALL_RED_S
    lights_s, rows = rng.uniform(0, 2 * phase_s), []
    for step in range(math.ceil(duration_s / STEP_S) + 1):
        rows.append([driver.at_m for driver in drivers])
        phase, since_s = divmod(lights_s + step * STEP_S, phase_s)
        waiting = sorted((d for d in drivers if d.visit.turn and not d.cleared), key=lambda d: -d.to_line_m)
        firsts = {driver.visit.lane: driver for driver in waiting}
        for lane, driver in firsts.items():
            if since_s < GREEN_S and lane % 2 == phase % 2 and driver.must_decide:
                driver.cleared = _may_cross(driver, firsts.get((lane + 2) % 4), drivers)
        for driver, speed_m_s in [(driver, driver.next_speed_m_s(drivers)) for driver in drivers]:
            driver.move(speed_m_s)
    return np.array(rows)


def _may_cross(driver: Driver, oncoming: Driver | None, drivers: list[Driver]) -> bool:
    if any(other.cleared and _conflict(driver, other) for other in drivers) or _exit_is_full(driver, drivers):
        return False
    if driver.visit.turn is Turn.LEFT and oncoming and _conflict(driver, oncoming):
        return oncoming.to_line_m > ACCEPTED_GAP_S * oncoming.speed_m_s + 2 * CAR_M or _exit_is_full(oncoming, drivers)
    return True


def _exit_is_full(driver: Driver, drivers: list[Driver]) -> bool:
    """To wait inside the junction for room on an arm would keep that arm's own cars from leaving."""
    visit = driver.visit
    bound = sum((other.visit.next_lane if other.cleared else other.visit.lane) == visit.next_lane for other in drivers)
    return bound * (CAR_M + 2 * STANDING_GAP_M) > visit.line_m - visit.from_m


def _conflict(one: Driver, other: Driver) -> bool:
    """Whether their ways across the junction may meet. Two that turn left from opposite arms pass each other."""
    apart = (one.visit.lane - other.visit.lane) % 4
    return apart % 2 == 1 or (apart == 2 and (one.visit.turn is Turn.LEFT) != (other.visit.turn is Turn.LEFT))


def _speed_limits(trip: Trip, haste: float) -> list[float]:
    """Every GRID_M: the road's limit, or less in a bend and while braking for one."""
    ends_m = np.cumsum([leg.length_m for leg in trip.legs])
    along_m = np.arange(0.0, ends_m[-1], GRID_M)
    radii_m = [leg.length_m / max(math.radians(abs(leg.left_deg)), 1e-9) for leg in trip.legs]
    squared = np.minimum(np.square([leg.speed_m_s for leg in trip.legs]), CORNERING * np.array(radii_m))
    shed = 2 * BRAKING * along_m
    squared = np.minimum.accumulate((haste**2 * squared[np.searchsorted(ends_m, along_m)] + shed)[::-1])[::-1] - shed
    return list(np.sqrt(squared).tolist())
