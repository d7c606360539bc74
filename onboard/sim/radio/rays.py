"""The direct ray and the wall's between two panels, with all that takes power from them on the way."""

import math

from onboard.sim.radio import world as w
from onboard.sim.radio.patterns import ratio
from onboard.sim.radio.world import AXES, DRIVEN_M, PLACE, TIME, World
from onboard.support.jit import Array, kernel

Vec = tuple[float, float, float]

# A car's body is all that lies within BODY_M of a line through its IMU, which reaches SPINE_M forward and back.
SPINE_M, BODY_M, BODY_EDGE_M = 1.35, 0.9, 0.6


@kernel
def locate(world: World, time_s: float) -> None:
    """Put every car's place at this time into `world.now`."""
    now, motion, cars = world.now, world.motion, world.cars
    if now[0, TIME] == time_s:
        return
    world.heard[w.HEARD_BY_PANEL] = math.nan
    for car in range(len(now)):
        low, high = int(cars[car, w.MOTION_FROM]), int(cars[car, w.MOTION_TO]) - 1
        inside = motion[low, TIME] <= time_s <= motion[high, TIME]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if motion[middle, TIME] <= time_s else (low, middle)
        span_s = motion[high, TIME] - motion[low, TIME]
        share = (time_s - motion[low, TIME]) / span_s if inside and span_s <= world.model[w.HOLE_S] else math.nan
        for k in range(w.MOTION_SIZE):
            now[car, k] = motion[low, k] + share * (motion[high, k] - motion[low, k])
        now[car, TIME] = time_s


@kernel
def apart_m(now: Array, car: int, other: int) -> float:
    """NaN where either place is unknown."""
    line = _minus(_vector(now, other, PLACE), _vector(now, car, PLACE))
    return math.sqrt(_dot(line, line))


@kernel
def trace(world: World, panel: int, far_panel: int) -> None:
    """Fill in `world.rays` to a panel from another car's, for the cars as they were last located."""
    now, rays, model, time_s, epoch = world.now, world.rays, world.model, world.now[0, TIME], 0
    while epoch + 1 < len(world.panels) and world.panels[epoch + 1, 0, w.SINCE_S] <= time_s:
        epoch += 1
    panels = world.panels[epoch]
    car, sender = int(panels[panel, w.CAR]), int(panels[far_panel, w.CAR])
    here = _antenna(now, car, panels, panel)
    line = _minus(_antenna(now, sender, panels, far_panel), here)
    both_db = _shadowing_and_fading_db(world, car, sender)
    # The wall is upright, and parallel to the line between the two.
    left = _cross(here, line)
    size = math.sqrt(_dot(left, left))
    reach = 2 * model[w.WALL_M] * world.paths[car, sender, w.WALL_SIDE] / size if size > 0 else 0.0
    for ray in range(w.RAYS if model[w.WALL_M] else 1):
        aside = _scaled(left, -reach if ray == w.BY_WALL else 0.0)
        toward, back = _minus(line, aside), _minus(_scaled(line, -1.0), aside)
        length_m = max(math.sqrt(_dot(toward, toward)), model[w.NEAR_M])
        loss_db = both_db + world.cars[sender, w.AT_1_M_DB] + world.cars[sender, w.PER_M_DB] * length_m
        loss_db += world.cars[sender, w.DECADE_DB] * math.log10(length_m)
        loss_db += model[w.WALL_DB] if ray == w.BY_WALL else _blockage_db(world, car, sender, here, line)
        at = panel, far_panel, ray
        rays[(*at, w.HERE_AZ)], rays[(*at, w.HERE_EL)] = _angles(now, car, panels, panel, toward)
        rays[(*at, w.THERE_AZ)], rays[(*at, w.THERE_EL)] = _angles(now, sender, panels, far_panel, back)
        rays[(*at, w.SHARE)], rays[(*at, w.SEEN_S)] = ratio(-loss_db), time_s


@kernel
def _shadowing_and_fading_db(world: World, car: int, sender: int) -> float:
    """With the two ends' gain errors. A long drive's fading repeats."""
    paths, now = world.paths, world.now
    knot = world.model[w.KNOTS_PER_M] * (now[car, DRIVEN_M] + now[sender, DRIVEN_M]) / 2
    first, end = paths[car, sender, w.FADING_FROM], paths[car, sender, w.FADING_TO]
    step = (now[0, TIME] - paths[car, sender, w.FADING_START_S]) / w.FADING_STEP_S % (end - first - 1)
    total_db = _between(world.series, paths[car, sender, w.SHADOW_FROM], knot) + _between(world.series, first, step)
    return float(total_db - paths[car, sender, w.GAIN_DB])


@kernel
def _between(series: Array, first: float, place: float) -> float:
    row = int(first) + int(place)
    return float(series[row] + (place - int(place)) * (series[row + 1] - series[row]))


@kernel
def _blockage_db(world: World, car: int, sender: int, here: Vec, line: Vec) -> float:
    """Of the deepest obstacle, and of each other car in the way."""
    obstacles, now, cars, time_s, loss_db = world.obstacles, world.now, world.cars, world.now[0, TIME], 0.0
    for k in range(int(world.paths[car, sender, w.OBSTACLES_FROM]), int(world.paths[car, sender, w.OBSTACLES_TO])):
        inside_s = min(time_s - obstacles[k, w.FROM_S], obstacles[k, w.TO_S] - time_s)
        loss_db = max(loss_db, obstacles[k, w.DEPTH_DB] * min(inside_s / world.model[w.OBSTACLE_EDGE_S], 1.0))
    for other in range(len(now)):
        if other != car and other != sender and cars[other, w.HAS_BODY]:
            forward = now[other, AXES], now[other, AXES + 3], now[other, AXES + 6]
            loss_db += world.model[w.CAR_DB] * _in_the_way(line, _minus(_vector(now, other, PLACE), here), forward)
    return loss_db


@kernel
def _in_the_way(line: Vec, to_other: Vec, forward: Vec) -> float:
    """From 0 to 1. A ray from a mast passes over a car that it clears by BODY_M and BODY_EDGE_M."""
    squared_m2, along_m2 = _dot(line, line), _dot(line, to_other)
    if not 0 < along_m2 < squared_m2:
        return 0.0
    # Seen along the ray, the ray is a point and the car's spine a line.
    centre = _minus(to_other, _scaled(line, along_m2 / squared_m2))
    spine = _minus(forward, _scaled(line, _dot(line, forward) / squared_m2))
    nearest = _minus(
        centre, _scaled(spine, min(max(_dot(centre, spine) / (_dot(spine, spine) + 1e-9), -SPINE_M), SPINE_M))
    )
    return min(max(1 - (math.sqrt(_dot(nearest, nearest)) - BODY_M) / BODY_EDGE_M, 0.0), 1.0)


@kernel
def _antenna(now: Array, car: int, panels: Array, panel: int) -> Vec:
    x, y, z = _turned(now, car, AXES, _vector(panels, panel, w.PANEL_PLACE), False)
    return now[car, PLACE] + x, now[car, PLACE + 1] + y, now[car, PLACE + 2] + z


@kernel
def _angles(now: Array, car: int, panels: Array, panel: int, toward_earth: Vec) -> tuple[float, float]:
    """Azimuth and elevation in the axes that the panel takes for the car's."""
    x, y, z = _turned(panels, panel, w.PANEL_AXES, _turned(now, car, AXES, toward_earth, True), True)
    return math.atan2(y, x), math.atan2(z, math.sqrt(x * x + y * y))


@kernel
def _turned(table: Array, row: int, at: int, v: Vec, back: bool) -> Vec:
    """By the matrix that starts at `at`, or `back` by its transpose."""
    a, b, c = _vector(table, row, at), _vector(table, row, at + 3), _vector(table, row, at + 6)
    if back:
        a, b, c = (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])
    return _dot(a, v), _dot(b, v), _dot(c, v)


@kernel
def _vector(table: Array, row: int, at: int) -> Vec:
    return table[row, at], table[row, at + 1], table[row, at + 2]


@kernel
def _minus(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _scaled(v: Vec, by: float) -> Vec:
    return by * v[0], by * v[1], by * v[2]


@kernel
def _dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
