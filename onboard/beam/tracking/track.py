"""The state of one link's EKF, and where by it the peer lies from our antenna."""

import math
from typing import Annotated, NamedTuple

from onboard.beam.line_of_sight.geometry import AZ, EL, Pair, angles_of
from onboard.beam.line_of_sight.relative import RelativePosition, offset_covariance
from onboard.core.pose import ATT, VEL, Pose, covariance_along
from onboard.geometry.rotation import Quat, matrix_from_quat, quat_from_rotvec
from onboard.geometry.vector import (
    Mat3,
    Vec3,
    add,
    apply,
    cross,
    dot,
    load,
    norm,
    product,
    scale,
    store,
    sub,
    transpose,
    unapply,
)
from onboard.support.jit import Array, kernel
from onboard.support.record import Record
from onboard.support.snapshot import storable

# Where each block starts in the error state, which is laid out as a Track begins.
OFFSET, VELOCITY, ATTITUDE, MOUNT, OWN_CLOCK, PEER_CLOCK, STATES = 0, 3, 6, 9, 12, 13, 14

DEG = math.pi / 180
VELOCITY_S, LEAST_VELOCITY_SD_M_S = 2.0, 0.03  # the correlation time of the velocity's error, and its floor
OFFSET_WALK = 0.01  # m/√s
CLOCK_SD_S = 0.1
FIRST_SIGMAS = 3.0  # real receivers' errors are this many times what they state
LEAST_RANGE_M = 0.3
FACING_SD, PLACE_SD_M = 2 * DEG, 0.3  # what the model leaves out of the direction that one end tells the other
RELATIVE_SIZE = RelativePosition.SIZE


@storable
class Sighting(NamedTuple):
    """The peer as an antenna sees it, in the antenna's own axes."""

    azimuth: float
    elevation: float
    range_m: float
    var_az: float
    var_el: float
    covariance: float


class Correction(NamedTuple):
    """What a reading makes of the direction: a shift, and the covariance that remains."""

    azimuth: float
    elevation: float
    var_az: float
    var_el: float
    covariance: float


@storable
class Track(Record):
    offset_m: Vec3  # from our IMU to the peer's, in Earth-fixed axes
    velocity_error: Vec3  # of the difference between the two poses' velocities
    attitude_error: Vec3  # of our pose: a small turn in the car's axes
    mount: Vec3  # the turn from where the panel in use should face to where it does
    own_clock_s: float  # by how much the true present lies after each pose
    peer_clock_s: float
    P: Annotated[Array, STATES, STATES]

    # As of the last step.
    time_s: float
    attitude: Quat
    rate: Vec3  # ours, in the car's axes
    velocity: Vec3  # the peer's less ours
    place_m: Vec3  # of our antenna, in the car's axes
    peer_lever_m: Vec3  # to the peer's antenna, in Earth-fixed axes
    heading_known: bool
    by_poses_m: Vec3  # the offset as the poses give it
    by_poses_covariance: Annotated[Array, 3, 3]
    sighting: Sighting
    H: Annotated[Array, 2, STATES]  # of its two angles
    angle_rates: Pair
    range_rate_m_s: float
    corrected: Pair  # all corrections of the two angles added up, by which a late reading is brought up to date

    pulled_s: float  # when GNSS was last fused
    distrust: float  # the factor on the poses' covariance that the radio has shown to be needed
    noise_scale: Annotated[Array, 2]
    run: Annotated[Array, 2]  # recent innovations on each axis, weighted as a smoother would...
    run_var: Annotated[Array, 2]  # ...and the variance that this sum should have


@kernel
def sphere_axes(azimuth: float, elevation: float) -> Mat3:
    """Rows: towards the peer, to more azimuth, and to more elevation."""
    cos_az, sin_az, cos_el, sin_el = math.cos(azimuth), math.sin(azimuth), math.cos(elevation), math.sin(elevation)
    return (
        (cos_el * cos_az, cos_el * sin_az, sin_el),
        (-sin_az, cos_az, 0.0),
        (-sin_el * cos_az, -sin_el * sin_az, cos_el),
    )


@kernel
def between_antennas(track: Track, place_m: Vec3) -> Vec3:
    """In the car's axes."""
    return sub(unapply(matrix_from_quat(track.attitude), add(track.offset_m, track.peer_lever_m)), place_m)


@kernel
def earth_axes(track: Track) -> Mat3:
    """The sphere's axes at the peer, in Earth-fixed axes."""
    azimuth, elevation = angles_of(between_antennas(track, track.place_m))
    return product(sphere_axes(azimuth, elevation), transpose(matrix_from_quat(track.attitude)))


@kernel
def _covariance(P: Array, a: Array, b: Array) -> float:
    total = 0.0
    for i in range(STATES):
        if a[i] != 0.0:
            for j in range(STATES):
                total += a[i] * P[i, j] * b[j]
    return total


@kernel
def sight_from(track: Track, place_m: Vec3, mount: Vec3, H: Array) -> Sighting:
    """From an antenna at this place, turned by `mount`. Fills H."""
    turn = add(add(track.attitude_error, mount), scale(track.rate, track.own_clock_s))
    body_from_antenna = matrix_from_quat(quat_from_rotvec(turn))
    between = between_antennas(track, place_m)
    azimuth, elevation = angles_of(unapply(body_from_antenna, between))
    range_m, axes = max(norm(between), LEAST_RANGE_M), sphere_axes(azimuth, elevation)
    H[:] = 0.0
    for axis in (AZ, EL):
        across = scale(
            apply(body_from_antenna, axes[1 + axis]), 1.0 if axis == EL else 1 / max(math.cos(elevation), 0.2)
        )
        by_turn = cross(across, apply(body_from_antenna, axes[0]))
        store(H[axis], OFFSET, scale(apply(matrix_from_quat(track.attitude), across), 1 / range_m))
        store(H[axis], ATTITUDE, by_turn)
        store(H[axis], MOUNT, by_turn)
        H[axis, OWN_CLOCK] = dot(by_turn, track.rate)
    P = track.P
    return Sighting(
        azimuth,
        elevation,
        range_m,
        _covariance(P, H[AZ], H[AZ]),
        _covariance(P, H[EL], H[EL]),
        _covariance(P, H[AZ], H[EL]),
    )


@kernel
def sight(track: Track) -> None:
    H = track.H
    track.sighting = sight_from(track, track.place_m, track.mount, H)
    moving = add(track.velocity, track.velocity_error)
    track.angle_rates = (
        dot(load(H[AZ], OFFSET), moving) + H[AZ, OWN_CLOCK],
        dot(load(H[EL], OFFSET), moving) + H[EL, OWN_CLOCK],
    )
    track.range_rate_m_s = dot(track.offset_m, moving) / max(norm(track.offset_m), LEAST_RANGE_M)


@kernel
def transform(P: Array, block: int, T: Mat3) -> None:
    """P ← T P Tᵀ on one block of three."""
    for j in range(STATES):
        P[block, j], P[block + 1, j], P[block + 2, j] = apply(T, (P[block, j], P[block + 1, j], P[block + 2, j]))
    for i in range(STATES):
        store(P[i], block, apply(T, load(P[i], block)))


@kernel
def add_along(P: Array, block: int, axis: Vec3, variance: float) -> None:
    for i in range(3):
        for j in range(3):
            P[block + i, block + j] += variance * axis[i] * axis[j]


@kernel
def velocity_var(own: Pose, peer: Pose, axis: Vec3) -> float:
    stated = covariance_along(own, VEL, axis, VEL, axis) + covariance_along(peer, VEL, axis, VEL, axis)
    return stated + LEAST_VELOCITY_SD_M_S**2


@kernel
def use_panel(track: Track, place_m: Vec3, mount: Vec3, variances: Vec3) -> None:
    """Take up a panel, of whose misalignment this much is known."""
    track.place_m, track.mount = place_m, mount
    for i in range(3):
        track.P[MOUNT + i, :] = track.P[:, MOUNT + i] = 0.0
        track.P[MOUNT + i, MOUNT + i] = variances[i]
    sight(track)


@kernel
def mount_var(track: Track) -> Vec3:
    return track.P[MOUNT, MOUNT], track.P[MOUNT + 1, MOUNT + 1], track.P[MOUNT + 2, MOUNT + 2]


@kernel
def range_var(track: Track) -> float:
    toward = earth_axes(track)[0]
    return offset_covariance(track.P, toward, toward)


@kernel
def toward_earth(track: Track, own: Pose) -> tuple[float, float, float, float]:
    """The unit vector to the peer in Earth-fixed axes, and the sigma of its direction."""
    (x, y, z), left, above = earth_axes(track)
    variance = (
        offset_covariance(track.P, left, left) + offset_covariance(track.P, above, above)
    ) / track.sighting.range_m**2
    variance += covariance_along(own, ATT, above, ATT, above) + (CLOCK_SD_S * norm(track.rate)) ** 2 + FACING_SD**2
    variance += (PLACE_SD_M / track.sighting.range_m) ** 2
    return x, y, z, math.sqrt(variance) if track.heading_known else math.pi


@kernel
def pose_miss(track: Track, peer: Pose) -> tuple[float, float, float, float]:
    """How far off we lie from where the poses put us, as the peer sees it: the two angles, and their sigmas."""
    axes = earth_axes(track)
    azimuth, elevation = angles_of(apply(axes, track.by_poses_m))
    range_2 = track.sighting.range_m**2
    var_az = offset_covariance(track.P, axes[1], axes[1]) / range_2 + covariance_along(peer, ATT, axes[2], ATT, axes[2])
    var_el = offset_covariance(track.P, axes[2], axes[2]) / range_2 + covariance_along(peer, ATT, axes[1], ATT, axes[1])
    return abs(azimuth), abs(elevation), math.sqrt(var_az), math.sqrt(var_el)
