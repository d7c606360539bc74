"""Two poses to the offset between them, and the joint covariance of the errors that bear on pointing."""

import math
from typing import Annotated

import numpy as np

from onboard.beam.line_of_sight.heights import Road, estimate_height
from onboard.core.pose import ATT, POS, Pose
from onboard.geometry.earth import EQUATOR_M, POLE_M
from onboard.geometry.vector import Vec3, add, cross, dot, load, norm, scale, store, sub
from onboard.support.jit import Array, kernel
from onboard.support.record import Record

# Where each block of three errors starts in the joint covariance.
OFFSET, OWN_ATT, PEER_ATT = 0, 3, 6
# No innovation shows how large a town's slow bias is, so from one receiver to the next its sigma is off by a third or
# so. Such a mixture has the far tail of a Gaussian with about twice the variance.
UNREFLECTED_M, REFLECTED_TAIL = 1.5, 1.0


class RelativePosition(Record):
    """In Earth-fixed axes. Each error is truth minus estimate, as in a Pose."""

    offset_m: Vec3  # from our IMU to the peer's
    covariance: Annotated[Array, 9, 9]


@kernel
def offset_covariance(covariance: Array, a: Vec3, b: Vec3) -> float:
    """aᵀ C b, for the offset's error."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            total += a[i] * covariance[OFFSET + i, OFFSET + j] * b[j]
    return total


@kernel
def _add_along(covariance: Array, axis: Vec3, variance: float) -> None:
    for i in range(3):
        for j in range(3):
            covariance[OFFSET + i, OFFSET + j] += variance * axis[i] * axis[j]


@kernel
def _join(own: Array, peer: Array, joint: Array) -> None:
    """Of two poses whose errors are independent."""
    for i in range(3):
        for j in range(3):
            joint[OFFSET + i, OFFSET + j] = own[POS + i, POS + j] + peer[POS + i, POS + j]
            joint[OFFSET + i, OWN_ATT + j] = joint[OWN_ATT + j, OFFSET + i] = -own[POS + i, ATT + j]
            joint[OFFSET + i, PEER_ATT + j] = joint[PEER_ATT + j, OFFSET + i] = peer[POS + i, ATT + j]
            joint[OWN_ATT + i, OWN_ATT + j] = own[ATT + i, ATT + j]
            joint[PEER_ATT + i, PEER_ATT + j] = peer[ATT + i, ATT + j]
            joint[OWN_ATT + i, PEER_ATT + j] = joint[PEER_ATT + j, OWN_ATT + i] = 0.0


@kernel
def _reflected_var(own_sd_m: float, peer_sd_m: float, open_sky_m: float) -> float:
    """Of the two receivers' biases, beyond an open sky's."""
    return max(own_sd_m**2 - open_sky_m**2, 0.0) + max(peer_sd_m**2 - open_sky_m**2, 0.0)


@kernel
def _weigh_biases(joint: Array, own: Pose, peer: Pose, up: Vec3, share: float) -> None:
    """Take out the share of the GNSS bias that the two have in common, and add for the tail of its reflections.

    Neither counts more of a bias than the covariance has.
    """
    x = cross(up, (0.0, 0.0, 1.0) if abs(up[2]) < 0.9 else (1.0, 0.0, 0.0))
    x = scale(x, 1 / norm(x))
    y = cross(up, x)
    xx, yy, xy = offset_covariance(joint, x, x), offset_covariance(joint, y, y), offset_covariance(joint, x, y)
    level = own.gnss_sd_level_m, peer.gnss_sd_level_m, UNREFLECTED_M, (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
    upward = own.gnss_sd_up_m, peer.gnss_sd_up_m, 2 * UNREFLECTED_M, offset_covariance(joint, up, up)
    for axis, (own_m, peer_m, open_m, most_var) in ((x, level), (y, level), (up, upward)):
        tail_var = REFLECTED_TAIL * min(_reflected_var(own_m, peer_m, open_m), most_var)
        _add_along(joint, axis, tail_var - share * min(2 * own_m * peer_m, most_var))


@kernel
def _up_between(own: Pose, peer: Pose) -> Vec3:
    x, y, z = add(own.position, peer.position)
    up = (x, y, z * (EQUATOR_M / POLE_M) ** 2)
    return scale(up, 1 / norm(up))


@kernel
def survey(road_data: Array, own_data: Array, peer_data: Array, shared_gnss: float) -> int:
    """Bring a link's Road to the instant of the two cars' poses, on the records' `data`. Returns its HeightSource."""
    road, own, peer, joint = Road(road_data), Pose(own_data), Pose(peer_data), np.empty((9, 9))
    up = _up_between(own, peer)
    _join(own.covariance, peer.covariance, joint)
    _weigh_biases(joint, own, peer, up, shared_gnss)
    up_var = max(offset_covariance(joint, up, up), 0.0)
    estimate_height(road, own, peer, up, up_var, max(joint[0, 0] + joint[1, 1] + joint[2, 2] - up_var, 0.0) / 2)
    return road.source


@kernel
def _toward_road(error: Vec3, up: Vec3, road: Road) -> Vec3:
    return sub(error, scale(up, road.dropped * dot(road.normal, error)))


@kernel
def relate(own: Pose, peer: Pose, shared_gnss: float, road: Road, relative: RelativePosition) -> None:
    """Fill `relative` from two poses of one instant, with the height that `survey` found for it."""
    up, joint = _up_between(own, peer), relative.covariance
    relative.offset_m = add(sub(peer.position, own.position), scale(up, road.shift_m))
    _join(own.covariance, peer.covariance, joint)
    _weigh_biases(joint, own, peer, up, shared_gnss)
    if road.dropped:
        for j in range(9):
            store(joint[:, j], OFFSET, _toward_road(load(joint[:, j], OFFSET), up, road))
        for i in range(9):
            store(joint[i], OFFSET, _toward_road(load(joint[i], OFFSET), up, road))
    _add_along(joint, up, road.added_var)
