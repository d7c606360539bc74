"""How much of each transmission reaches each receiver: the most that it well may, over the next moment."""

import math

import numpy as np
from numpy.typing import NDArray

from onboard.beam.antennas.lobe import DB, FALL
from onboard.core.bulletin import SECTORS, Announcement
from onboard.core.pose import ELLIPSOIDAL, FIXED, POS, Pose, covariance_along
from onboard.geometry.earth import geodetic_from_earth, local_from_earth
from onboard.geometry.rotation import matrix_from_quat, wrap
from onboard.geometry.vector import Vec3, add, apply, dot, scale, sub, transpose
from onboard.support.jit import Array, kernel
from onboard.support.record import Record

BEHIND_S, AHEAD_S = 0.05, 0.3  # the moment: from a doubt of the clocks, until all have heard of a change and acted
SIGMAS = 1.5  # by which each of the two beams is taken to be nearer to the other end than the poses say
STRAY = 0.2  # in widths: how far a beam may lie off its own peer
NEAREST_M = 1.0
UNKNOWN_HEIGHT_M = 30.0
HALF_WIDTH_M, HALF_LENGTH_M = 0.9, 2.4  # of a car, about its IMU
FRINGE_M = 0.7  # beside a car, where it still shades: the first Fresnel zone, and wider bodies
ABRUPT_M_S = 2.0  # across a link, for a car's shadow to fall more quickly than readings can follow


class Place(Record):
    """A node, in our own east, north and up."""

    first: Vec3  # at the start of the moment...
    last: Vec3  # ...and at its end
    forward: Vec3
    level_var: float  # on each axis
    up_var: float
    is_car: bool


class Sight(Record):
    """From one node to another."""

    first_az: float
    last_az: float
    elevation: float
    level_var: float  # of those angles
    up_var: float
    range_m: float  # the least


Indices = NDArray[np.int64]
PLACE_SIZE, SIGHT_SIZE = Place.SIZE, Sight.SIZE


@kernel
def places_of(poses: Array) -> Array:
    """A Place for each Pose, about the first."""
    own, places = Pose(poses[0]), np.empty((len(poses), PLACE_SIZE))
    lat, lon, _ = geodetic_from_earth(own.position)
    east, north, up = axes = local_from_earth(lat, lon)
    for i in range(len(poses)):
        pose, place = Pose(poses[i]), Place(places[i])
        here, velocity = apply(axes, sub(pose.position, own.position)), apply(axes, pose.velocity)
        place.first, place.last = add(here, scale(velocity, -BEHIND_S)), add(here, scale(velocity, AHEAD_S))
        place.forward = apply(axes, transpose(matrix_from_quat(pose.attitude))[0])
        place.level_var = max(
            covariance_along(pose, POS, east, POS, east), covariance_along(pose, POS, north, POS, north)
        )
        place.up_var = covariance_along(pose, POS, up, POS, up) if pose.flags & ELLIPSOIDAL else UNKNOWN_HEIGHT_M**2
        place.is_car = not pose.flags & FIXED
    return places


@kernel
def _look(here: Place, there: Place, sight: Sight) -> None:
    (x0, y0, z0), (x1, y1, _) = sub(there.first, here.first), sub(there.last, here.last)
    moved = (x1 - x0) ** 2 + (y1 - y0) ** 2
    when = min(max(-(x0 * (x1 - x0) + y0 * (y1 - y0)) / (moved + 1e-9), 0.0), 1.0)
    range_m = sight.range_m = max(math.sqrt((x0 + when * (x1 - x0)) ** 2 + (y0 + when * (y1 - y0)) ** 2), NEAREST_M)
    sight.first_az, sight.last_az, sight.elevation = math.atan2(y0, x0), math.atan2(y1, x1), math.atan(z0 / range_m)
    sight.level_var = (here.level_var + there.level_var) / range_m**2
    sight.up_var = (here.up_var + there.up_var) / range_m**2


@kernel
def _aside(a: Vec3, b: Vec3, car: Vec3) -> tuple[float, bool]:
    """How far to the left of the line from a to b a car is, and whether it lies between the two."""
    x, y, _ = sub(b, a)
    along, square = x * (car[0] - a[0]) + y * (car[1] - a[1]), x * x + y * y
    return (x * (car[1] - a[1]) - y * (car[0] - a[0])) / math.sqrt(square + 1e-9), 0 < along < square


@kernel
def _aside_sd(a: Place, b: Place, car: Place) -> float:
    return math.sqrt(car.level_var + max(a.level_var, b.level_var))


@kernel
def _surely_shaded(places: Array, i: int, k: int) -> bool:
    a, b = Place(places[i]), Place(places[k])
    for m in range(len(places) if a.is_car and b.is_car else 0):
        car = Place(places[m])
        room_m = HALF_WIDTH_M - SIGMAS * _aside_sd(a, b, car)
        if m != i and m != k and car.is_car and room_m > 0:
            (first_m, first_between), (last_m, last_between) = (
                _aside(a.first, b.first, car.first),
                _aside(a.last, b.last, car.last),
            )
            if first_between and last_between and max(abs(first_m), abs(last_m)) < room_m:
                return True
    return False


@kernel
def shade_chance(places: Array, peer: int, least_m_s: float) -> float:
    """Of a car that crosses at this speed or more being in the way of a peer."""
    a, b, chance = Place(places[0]), Place(places[peer]), 0.0
    x, y, _ = sub(b.first, a.first)
    line = scale((x, y, 0.0), 1 / math.sqrt(x * x + y * y + 1e-9))
    for m in range(1, len(places)):
        car = Place(places[m])
        (first_m, first_between), (last_m, last_between) = (
            _aside(a.first, b.first, car.first),
            _aside(a.last, b.last, car.last),
        )
        quick = abs(last_m - first_m) >= least_m_s * (BEHIND_S + AHEAD_S)
        if m != peer and car.is_car and (first_between or last_between) and quick:
            cosine = min(abs(dot(car.forward, line)), 1.0)
            reach_m = HALF_WIDTH_M * cosine + HALF_LENGTH_M * math.sqrt(1 - cosine**2) + FRINGE_M
            nearest_m = 0.0 if first_m * last_m < 0 else min(abs(first_m), abs(last_m))
            chance += math.erfc((nearest_m - reach_m) / (math.sqrt(2) * _aside_sd(a, b, car) + 1e-9)) / 2
    return min(chance, 1.0)


@kernel
def _gain(link: Announcement, aimed: Sight, other: Sight) -> float:
    """Of a beam that is `aimed` at its peer, towards an `other` node."""
    first, last = wrap(other.first_az - aimed.first_az), wrap(other.last_az - aimed.last_az)
    crosses = first * last < 0 and abs(first - last) < math.pi
    parallax = link.lever_m * abs(1 / other.range_m - 1 / aimed.range_m) + link.lever_m * abs(first) / other.range_m
    slack = SIGMAS * math.sqrt(aimed.level_var + other.level_var) + parallax
    off_az = max((0.0 if crosses else min(abs(first), abs(last))) - slack - STRAY * link.width_az, 0.0)
    off_el = abs(other.elevation - aimed.elevation) - SIGMAS * math.sqrt(aimed.up_var + other.up_var)
    off_el = max(off_el - parallax - STRAY * link.width_el, 0.0)
    share_db = -DB * FALL * ((off_az / link.width_az) ** 2 + (off_el / link.width_el) ** 2)
    for angle in (first - slack, first, first + slack, last):
        share_db = max(share_db, link.side_lobes_db[round(angle * SECTORS / math.tau) % SECTORS])
    return math.exp((link.gain_db + share_db) / DB)


@kernel
def couplings(places: Array, links: Array, ends: Indices, law: Vec3, car_loss_db: float) -> tuple[Array, Array]:
    """Of each transmission, a column, into the far end of each, a row, as the INR of a milliwatt on the same channel.
    Also the SNR in dB of 0 dBm on each link itself.

    Rows 2k and 2k + 1 are the two ends of a link, and `ends` gives each one's node. `law` is the loss over the noise:
    in dB at 1 m, for each decade and for each metre. A node keeps its own links apart, so a receiver is disturbed
    neither by itself nor by its peer.
    """
    nodes, count = len(places), len(links)
    sights, paths = np.empty((nodes, nodes, SIGHT_SIZE)), np.zeros((nodes, nodes))
    for i in range(nodes):
        for k in range(nodes):
            sight = Sight(sights[i, k])
            _look(Place(places[i]), Place(places[k]), sight)
            if k < i:
                loss_db = law[0] + law[1] * math.log10(sight.range_m) + law[2] * sight.range_m
                paths[i, k] = paths[k, i] = math.exp(-(loss_db + car_loss_db * _surely_shaded(places, i, k)) / DB)
    gains, own_db = np.empty((count, nodes)), np.empty(count)
    for t in range(count):
        link, aimed = Announcement(links[t]), Sight(sights[ends[t], ends[t ^ 1]])
        own_db[t] = link.gain_db + Announcement(links[t ^ 1]).gain_db
        own_db[t] -= law[0] + law[1] * math.log10(aimed.range_m) + law[2] * aimed.range_m
        for k in range(nodes):
            gains[t, k] = _gain(link, aimed, Sight(sights[ends[t], k]))
    coupling = np.zeros((count, count))
    for r in range(count):
        receiver = ends[r ^ 1]
        for t in range(count):
            sender = ends[t]
            if sender != ends[r]:
                coupling[r, t] = gains[t, receiver] * gains[r ^ 1, sender] * paths[sender, receiver]
    return coupling, own_db
