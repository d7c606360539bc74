"""The track's prediction: both cars' motion carries it from one step to the next."""

import math

import numpy as np

from onboard.beam.antennas.lobe import DB
from onboard.beam.line_of_sight.geometry import AZ, EL
from onboard.beam.line_of_sight.heights import Road
from onboard.beam.line_of_sight.relative import RelativePosition, relate
from onboard.beam.tracking import channel
from onboard.beam.tracking.channel import PathGain
from onboard.beam.tracking.track import (
    ATTITUDE,
    CLOCK_SD_S,
    DEG,
    FIRST_SIGMAS,
    MOUNT,
    OFFSET,
    OFFSET_WALK,
    OWN_CLOCK,
    PEER_CLOCK,
    RELATIVE_SIZE,
    STATES,
    VELOCITY,
    VELOCITY_S,
    Track,
    add_along,
    sight,
    toward_earth,
    transform,
    velocity_var,
)
from onboard.beam.tracking.updates import fuse_gnss, widen
from onboard.core.pose import ATT, HEADING_KNOWN, Pose, covariance_along
from onboard.geometry.rotation import conjugate, matrix_from_quat, multiply, rotvec_from_quat
from onboard.geometry.vector import Vec3, add, apply, dot, norm, scale, sub, transpose, unapply
from onboard.support.jit import Array, kernel

ATTITUDE_S, CLOCK_S = 3.0, 60.0  # correlation times
LEAST_ATTITUDE_SD, MOST_ATTITUDE_SD = 0.1 * DEG, 3 * DEG
MOUNT_WALK = 0.005 * DEG  # rad/√s
LEAP = 3 * DEG  # an attitude that moves by more in a step, unexplained by its rate, has been reset
GNSS_EVERY_S = 0.1


@kernel
def _integrate(P: Array, dt: float, own: Vec3, peer: Vec3) -> None:
    """P ← F P, for the rows of the offset. A clock's error times that car's acceleration is an error of velocity."""
    for i in range(3):
        for j in range(STATES):
            P[OFFSET + i, j] += dt * (P[VELOCITY + i, j] + peer[i] * P[PEER_CLOCK, j] - own[i] * P[OWN_CLOCK, j])


@kernel
def _predict(track: Track, own: Pose, peer: Pose, dt: float, jump: Vec3) -> None:
    P, velocity = track.P, sub(peer.velocity, own.velocity)
    by_clocks = sub(scale(peer.acceleration, track.peer_clock_s), scale(own.acceleration, track.own_clock_s))
    moving = add(scale(add(velocity, track.velocity), 0.5), add(track.velocity_error, by_clocks))
    track.offset_m = add(track.offset_m, scale(moving, dt))
    _integrate(P, dt, own.acceleration, peer.acceleration)
    _integrate(P.T, dt, own.acceleration, peer.acceleration)
    kept = np.ones(STATES)
    kept[VELOCITY:ATTITUDE], kept[ATTITUDE:MOUNT] = math.exp(-dt / VELOCITY_S), math.exp(-dt / ATTITUDE_S)
    kept[OWN_CLOCK:] = math.exp(-dt / CLOCK_S)
    for i in range(STATES):
        track.data[i] *= kept[i]
        for j in range(STATES):
            P[i, j] *= kept[i] * kept[j]
    _add_noise(track, own, peer, 1 - kept * kept)
    # With no heading, our antenna's axes are not those of the velocities.
    unturned = 0.0 if track.heading_known else dot(velocity, velocity) * VELOCITY_S
    for i in range(3):
        P[OFFSET + i, OFFSET + i] += (OFFSET_WALK**2 + unturned) * dt
        P[ATTITUDE + i, ATTITUDE + i] += jump[i] ** 2
        P[MOUNT + i, MOUNT + i] += MOUNT_WALK**2 * dt


@kernel
def _add_noise(track: Track, own: Pose, peer: Pose, shares: Array) -> None:
    """To each Gauss-Markov state, its share of the variance that the poses state, scaled as the readings have shown."""
    P, axes = track.P, transpose(matrix_from_quat(own.attitude))
    for k in range(3):
        variance = velocity_var(own, peer, axes[k]) * track.noise_scale[EL if k == 2 else AZ]
        add_along(P, VELOCITY, axes[k], shares[VELOCITY] * variance)
        variance = min(covariance_along(own, ATT, axes[k], ATT, axes[k]), MOST_ATTITUDE_SD**2) + LEAST_ATTITUDE_SD**2
        P[ATTITUDE + k, ATTITUDE + k] += shares[ATTITUDE] * variance * track.noise_scale[AZ if k == 2 else EL]
    for clock in (OWN_CLOCK, PEER_CLOCK):
        P[clock, clock] += shares[clock] * CLOCK_SD_S**2


@kernel
def _note_poses(track: Track, own: Pose, peer: Pose, relative: RelativePosition, peer_antenna_m: Vec3) -> None:
    track.by_poses_m, track.by_poses_covariance[:] = relative.offset_m, relative.covariance[:3, :3]
    track.time_s, track.attitude, track.heading_known = own.time_s, own.attitude, bool(own.flags & HEADING_KNOWN)
    track.rate, track.velocity = unapply(matrix_from_quat(own.attitude), own.rate), sub(peer.velocity, own.velocity)
    track.peer_lever_m = apply(matrix_from_quat(peer.attitude), peer_antenna_m)
    sight(track)


@kernel
def begin(track: Track, own: Pose, peer: Pose, relative: RelativePosition, peer_antenna_m: Vec3) -> None:
    """From the poses alone. The antenna is as `use_panel` left it."""
    track.offset_m, track.pulled_s, track.distrust = relative.offset_m, own.time_s, 1.0
    track.noise_scale[:] = 1.0
    for block in (slice(OFFSET, MOUNT), slice(OWN_CLOCK, STATES)):
        track.P[block, :] = track.P[:, block] = 0.0
    track.data[VELOCITY:MOUNT] = track.data[OWN_CLOCK:STATES] = 0.0
    track.P[:VELOCITY, :VELOCITY] = relative.covariance[:3, :3] * FIRST_SIGMAS**2
    _add_noise(track, own, peer, np.ones(STATES))
    _note_poses(track, own, peer, relative, peer_antenna_m)
    if not track.heading_known:
        widen(track, math.pi / 2, 0.0)


@kernel
def advance(
    track: Track, own: Pose, peer: Pose, relative: RelativePosition, peer_antenna_m: Vec3, pulled: bool
) -> None:
    """To the instant of these poses. Unless it is to be `pulled`, their offset is not fused."""
    dt = max(own.time_s - track.time_s, 0.0)
    jump = sub(rotvec_from_quat(multiply(conjugate(track.attitude), own.attitude)), scale(track.rate, dt))
    if norm(jump) > LEAP * (1 + 10 * dt):  # The car has not turned, so the peer stays where the antenna has it.
        turn = matrix_from_quat(multiply(own.attitude, conjugate(track.attitude)))
        track.offset_m, jump = apply(turn, track.offset_m), (0.0, 0.0, 0.0)
        transform(track.P, OFFSET, turn)
    _predict(track, own, peer, dt, jump)
    _note_poses(track, own, peer, relative, peer_antenna_m)
    if own.time_s >= track.pulled_s + GNSS_EVERY_S:
        if pulled:
            fuse_gnss(track, own, peer, relative, own.time_s - track.pulled_s)
        track.pulled_s = own.time_s


@kernel
def follow(
    track_data: Array,
    channel_data: Array,
    own_data: Array,
    peer_data: Array,
    antenna_m: Vec3,
    shared: float,
    road: Array,
    pulled: bool,
) -> tuple[float, float, float, float]:
    """Bring the track and the channel to the poses' instant. Returns `toward_earth`."""
    track, own, peer = Track(track_data), Pose(own_data), Pose(peer_data)
    relative, dt = RelativePosition(np.empty(RELATIVE_SIZE)), own.time_s - track.time_s
    relate(own, peer, shared, Road(road), relative)
    if track.time_s == 0:
        begin(track, own, peer, relative, antenna_m)
    else:
        advance(track, own, peer, relative, antenna_m, pulled)
        channel.drift(PathGain(channel_data), -2 * DB * track.range_rate_m_s * dt / max(track.sighting.range_m, 2.0))
    return toward_earth(track, own)
