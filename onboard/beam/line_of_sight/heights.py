"""The difference in height between two cars, from their measured heights, the road's slope and their trails.

The measured difference is the true one plus an error that lasts. If the cars share a road, its rise gives the true one,
and so shows that error. Their trails give the chance that they do. docs/beam-model.md has the equations.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from onboard.beam.line_of_sight.slope import CROSS_SLOPE_SD, Ground, ground_under, road_between
from onboard.beam.line_of_sight.trail import Fit, Trail, fit_to, lay
from onboard.core.pose import ELLIPSOIDAL, FIXED, POS, Pose, covariance_along
from onboard.geometry.vector import Vec3, cross, dot, level_part, norm, sub
from onboard.support.jit import kernel
from onboard.support.record import Record
from onboard.support.snapshot import storable

GEOID_SD_M = 30.0  # of sea level about the ellipsoid, over the globe
WRONG_DATUM = 0.01  # the chance that a height which claims the ellipsoid is off by as much
OVERPASS_M, OVERPASS_SD_M = 7.0, 2.0  # another road lies anywhere within this of ours, and less often beyond
ERROR_S = 40.0  # the correlation time of a height's error
NEGLIGIBLE = 0.01  # of a case's chance is left out: so little would widen the beam, yet not enough to serve that case

FOLLOW_S = 0.1  # between looks at the trails
ON_TRAIL = 3.0  # the misfit below which driving counts for one road, and above which against
FOLLOWED_M, MOST_FOLLOWED_M = 15.0, 120.0  # along a trail, in which the doubt about one road falls by e; and at most
PARTING = 5.0  # the most metres of that which one metre off the trail undoes
# Roads run above each other too, but not round corners: the chance of it, and the turning in which that falls by e.
STACKED, STACKED_TURN, MOST_TURNED = 0.03, math.radians(45.0), math.radians(180.0)
TURN_MEMORY_M = 1500.0
APART_SIGMAS = 2.7  # by which heights may disagree with a trail that has just been joined, before it counts as a deck
SURE = 0.97  # the chance of one road from which the error that it shows is kept


@storable
class HeightSource(IntEnum):
    """What the user is told of. Hand it to a kernel as an int: numba takes 12 µs to recognise an enum."""

    MEASURED = 0
    SLOPE_FOR_DATUM = 1
    SLOPE_FOR_IMPLAUSIBLE = 2
    MEASURED_WITHOUT_DATUM = 3  # to or from a roadside unit, which stands on no road


class Shown(NamedTuple):
    """The error of the measured difference in height, as a shared road showed it. All zeros is none."""

    time_s: float
    error_m: float
    stated_var: float  # the poses' variance of it, then
    datum_var: float  # of the part of it that stays for good
    road_var: float


@storable
class Road(Record):
    """All that a link knows of the road between its cars. All zeros leaves measured heights as they are."""

    one_road: bool  # the settings: peers are always on our road...
    mounting_var: float  # ...and how the IMUs' heights above it differ
    own_trail: Trail
    peer_trail: Trail
    followed_s: float
    followed_m: float  # by one car along the other's trail, less PARTING times what it has driven off it
    turned: float  # along that trail, of late
    on_deck: float  # 1 if the heights put the trail on another level when it was joined. It fades as `turned` does
    along: Vec3  # our path, at followed_s
    bulge_m: float  # the road's rise by the trail, less that by the slope...
    bulge_var: float  # ...and its variance; zero with no trail to go by
    showing: Shown  # in this spell on one road
    shown: Shown  # in the last
    datums: int  # which of the two heights were ellipsoidal for all of that
    source: int
    # The estimate: the measured height is moved by `shift_m`, a share of its error `dropped`, and a variance added.
    normal: Vec3
    shift_m: float
    dropped: float
    added_var: float


@kernel
def _trail_var(fit: Fit, leader: Pose, up: Vec3, level_var: float) -> float:
    """The variance of a rise that is read off this car's trail. Its own error has moved on since it laid the mark."""
    drift_var = 2 * covariance_along(leader, POS, up, POS, up) * -math.expm1(-fit.age_s / ERROR_S)
    return drift_var + CROSS_SLOPE_SD**2 * (fit.apart_m**2 + level_var) + 1e-6


@kernel
def _follow(
    road: Road, own: Pose, peer: Pose, grounds: tuple[Ground, Ground], up: Vec3, level_var: float, above_m: float
) -> None:
    """Lay both trails, and weigh how well either car has kept to the other's since the last look."""
    ours, theirs = grounds
    dt, road.followed_s = min(abs(own.time_s - road.followed_s), 10 * FOLLOW_S), own.time_s
    lay(road.own_trail, own, ours, up)
    lay(road.peer_trail, peer, theirs, up)
    behind = fit_to(road.peer_trail, own, ours, up, level_var, ours.grade_var + theirs.grade_var)
    ahead = fit_to(road.own_trail, peer, theirs, up, level_var, ours.grade_var + theirs.grade_var)
    we_follow = behind.misfit < ahead.misfit
    fit, follower, leader = (behind, own, peer) if we_follow else (ahead, peer, own)
    on_trail = fit.misfit < ON_TRAIL
    # Two cars on one road cannot get onto different levels without driving, so at a stop all this stands.
    driven_m = dt * (norm(follower.velocity) if on_trail else max(norm(own.velocity), norm(peer.velocity)))
    gained_m = driven_m * max(1 - fit.misfit / ON_TRAIL, -PARTING)
    road.followed_m = min(max(road.followed_m + gained_m, 0.0), MOST_FOLLOWED_M)
    turn = norm(cross(road.along, ours.along)) if on_trail and driven_m > 0.1 else 0.0
    forgotten = driven_m / TURN_MEMORY_M + max(-gained_m, 0.0) / MOST_FOLLOWED_M
    road.turned, road.along = min(road.turned * math.exp(-forgotten) + turn, MOST_TURNED), ours.along
    road.on_deck *= math.exp(-forgotten)
    road.bulge_m = above_m + (fit.height_m if we_follow else -fit.height_m)
    road.bulge_var = _trail_var(fit, leader, up, level_var) if on_trail else 0.0
    if fit.misfit > 2 * ON_TRAIL and road.showing.time_s:
        road.shown, road.showing = road.showing, Shown(0.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def _on_road(road: Road, slope_var: float) -> tuple[float, float]:
    """The peer's height above the plane of the slope if it is on our road, and the variance of that."""
    if not road.bulge_var:
        return 0.0, slope_var + road.mounting_var
    weight = slope_var / (slope_var + road.bulge_var)
    at_odds = weight * (1 - weight) * max(road.bulge_m**2 - slope_var - road.bulge_var, 0.0)
    return weight * road.bulge_m, (1 - weight) * slope_var + at_odds + road.mounting_var


@kernel
def _expected_error(shown: Shown, time_s: float, stated_var: float, datum_var: float) -> tuple[float, float]:
    """The measured difference's error and its variance: a constant plus a Gauss-Markov process, seen once before."""
    if not shown.time_s:
        return 0.0, stated_var + datum_var
    lasting = math.exp(-abs(time_s - shown.time_s) / ERROR_S) * math.sqrt(stated_var * shown.stated_var)
    gain = (shown.datum_var + lasting) / (shown.datum_var + shown.stated_var + shown.road_var)
    variance = shown.datum_var + stated_var - gain * (shown.datum_var + lasting)
    return gain * shown.error_m, max(variance, 0.0) + max(datum_var - shown.datum_var, 0.0)


@kernel
def _density(x: float, variance: float) -> float:
    return math.exp(-x * x / (2 * variance)) / math.sqrt(math.tau * variance)


@kernel
def _chances(road: Road, innovation_m: float, error_var: float, road_var: float) -> tuple[float, float]:
    """That the peer is on our road and the heights are sound; and that it is, but the heights say nothing."""
    if road.one_road or error_var > GEOID_SD_M**2 / 2:
        return 0.0, 1.0
    stacked = max(STACKED, road.on_deck) * math.exp(-road.turned / STACKED_TURN)
    prior = -math.expm1(-road.followed_m / FOLLOWED_M) * (1 - stacked)
    spread_var = error_var + road_var + OVERPASS_SD_M**2
    beyond = math.exp(-(max(abs(innovation_m) - OVERPASS_M, 0.0) ** 2) / (2 * spread_var))
    elsewhere = (1 - prior) * beyond / (2 * OVERPASS_M + math.sqrt(math.tau * spread_var))
    sound = prior * _density(innovation_m, error_var + road_var)
    unsound = WRONG_DATUM * _density(min(abs(innovation_m), 3 * GEOID_SD_M), error_var + GEOID_SD_M**2)
    least = NEGLIGIBLE * (elsewhere + sound + unsound)
    elsewhere, sound, unsound = max(elsewhere - least, 0.0), max(sound - least, 0.0), max(unsound - least, 0.0)
    return sound / (elsewhere + sound + unsound), unsound / (elsewhere + sound + unsound)


@kernel
def _note_datums(road: Road, own: Pose, peer: Pose) -> None:
    """What the heights showed on one datum says nothing of them on another."""
    datums = (own.flags & ELLIPSOIDAL) + 2 * (peer.flags & ELLIPSOIDAL)
    if datums != road.datums:
        road.datums, road.bulge_var = datums, 0.0
        road.own_trail.laid = road.peer_trail.laid = 0
        road.shown = road.showing = Shown(0.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def estimate_height(road: Road, own: Pose, peer: Pose, up: Vec3, up_var: float, level_var: float) -> None:
    """Bring `road` to the poses' instant. The variances are those of their offset, upwards and on each level axis."""
    datum_var = 0.0 if own.flags & peer.flags & ELLIPSOIDAL else GEOID_SD_M**2
    if (own.flags | peer.flags) & FIXED:
        road.shift_m, road.dropped, road.added_var = 0.0, 0.0, datum_var
        road.source = (HeightSource.MEASURED_WITHOUT_DATUM if datum_var else HeightSource.MEASURED).value
        return
    _note_datums(road, own, peer)
    offset_m, grounds = sub(peer.position, own.position), (ground_under(own, up), ground_under(peer, up))
    road.normal, slope_var = road_between(grounds[0], grounds[1], level_part(offset_m, up), level_var, up)
    above_m = dot(offset_m, road.normal)
    if not abs(above_m) + up_var + slope_var < math.inf:
        return
    if abs(own.time_s - road.followed_s) >= FOLLOW_S:
        _follow(road, own, peer, grounds, up, level_var, above_m)
    road_m, road_var = _on_road(road, slope_var)
    error_m, error_var = _expected_error(road.shown, own.time_s, up_var, datum_var)
    innovation_m = above_m - error_m - road_m
    sound, unsound = _chances(road, innovation_m, error_var, road_var)
    joining = road.bulge_var > 0 and road.followed_m < MOST_FOLLOWED_M / 2
    if joining and unsound < 0.5 and innovation_m**2 > APART_SIGMAS**2 * (error_var + road_var):
        road.on_deck, road.turned = 1.0, 0.0  # The error that was shown will fade, but the two levels stay.

    # The mean and the variance over the three cases. Each moves the height by its own gain on the one innovation.
    gain, elsewhere = error_var / (error_var + road_var), 1 - sound - unsound
    level_gain = max(1 - (OVERPASS_M**2 + road_var) / error_var, 0.0)  # No road lies as far off as poor heights may...
    beyond = 1 - OVERPASS_M / max(abs(innovation_m), OVERPASS_M)  # ...so what they show beyond any is mostly error.
    far_gain = max(level_gain, beyond * error_var / (error_var + road_var + OVERPASS_SD_M**2))
    mean_gain = sound * gain + unsound + elsewhere * far_gain
    between_var = max(sound * gain**2 + unsound + elsewhere * far_gain**2 - mean_gain**2, 0.0) * innovation_m**2
    variance = elsewhere * (1 - level_gain) * error_var + (sound * gain + unsound) * road_var + between_var
    kept = variance / up_var if variance < up_var else 1.0
    road.shift_m, road.dropped = -error_m - mean_gain * innovation_m, 1 - kept
    road.added_var = variance - kept**2 * up_var

    if sound + unsound > SURE and road.followed_m > MOST_FOLLOWED_M / 2 and road.bulge_var:
        stays_var = GEOID_SD_M**2 if unsound > 0.5 else max(datum_var, road.shown.datum_var)
        road.showing = Shown(own.time_s, above_m - road_m, up_var, stays_var, road_var)
    doubted = unsound > (0.1 if road.source == HeightSource.SLOPE_FOR_IMPLAUSIBLE else 0.9) and not road.one_road
    source = HeightSource.SLOPE_FOR_DATUM if datum_var else HeightSource.SLOPE_FOR_IMPLAUSIBLE
    road.source = (source if doubted else HeightSource.MEASURED).value
