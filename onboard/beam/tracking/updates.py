"""The track's updates: by GNSS, by the radio's direction and level, and of its own process noise."""

import math

import numpy as np

from onboard.beam.line_of_sight.geometry import AZ, EL, angles_of
from onboard.beam.line_of_sight.relative import RelativePosition, offset_covariance
from onboard.beam.tracking.track import (
    CLOCK_SD_S,
    DEG,
    FIRST_SIGMAS,
    LEAST_RANGE_M,
    MOUNT,
    OFFSET,
    OFFSET_WALK,
    STATES,
    VELOCITY,
    VELOCITY_S,
    Correction,
    Track,
    add_along,
    between_antennas,
    earth_axes,
    sight,
    sphere_axes,
    transform,
    velocity_var,
)
from onboard.core.pose import Pose
from onboard.geometry.rotation import matrix_from_quat, wrap
from onboard.geometry.vector import Vec3, add, apply, dot, load, norm, product, scale, sub, transpose, unapply
from onboard.support.jit import Array, kernel

GNSS_MEMORY_S, TRUST_S = (2.0, 300.0), 20.0
LEAST_SCALE, MOST_SCALE, SCALE_RISE = 0.5, 1000.0, 0.1  # of the process noise
LEAST_SCALE_PARKED = 0.01  # before the heading is known, a pose's sigmas are guesses
SURPRISE = 12.0  # the NIS of a run of innovations at which the covariance is opened at once


@kernel
def _correct(track: Track, error: Array) -> None:
    """Move the state. The offset turns about our antenna and takes its covariance along, as in polar coordinates.

    Left in Cartesian ones, the filter would take its own turns for parallax, and learn from them a range.
    """
    before, earth_from_body = track.sighting, matrix_from_quat(track.attitude)
    between = between_antennas(track, track.place_m)
    (azimuth, elevation), range_m = angles_of(between), max(norm(between), LEAST_RANGE_M)
    old = sphere_axes(azimuth, elevation)
    along, left, above = apply(old, unapply(earth_from_body, load(error, OFFSET)))
    elevation = min(max(elevation + above / range_m, -1.5), 1.5)
    new = sphere_axes(azimuth + left / (range_m * max(old[2][2], 0.2)), elevation)
    length_m = max(norm(between) + along, norm(between) / 1.5)
    track.offset_m = sub(apply(earth_from_body, add(scale(new[0], length_m), track.place_m)), track.peer_lever_m)
    growth = max(length_m, LEAST_RANGE_M) / range_m
    carry = product(transpose((new[0], scale(new[1], growth), scale(new[2], growth))), old)
    transform(track.P, OFFSET, product(product(earth_from_body, carry), transpose(earth_from_body)))
    for i in range(VELOCITY, STATES):
        track.data[i] += error[i]
    sight(track)
    after, (corrected_az, corrected_el) = track.sighting, track.corrected
    track.corrected = (
        corrected_az + wrap(after.azimuth - before.azimuth),
        corrected_el + after.elevation - before.elevation,
    )


@kernel
def _fuse_offset(P: Array, error: Array, axis: Vec3, innovation: float, variance: float) -> None:
    """One measurement of the offset along an axis, added to `error`."""
    gain = P[OFFSET] * axis[0] + P[OFFSET + 1] * axis[1] + P[OFFSET + 2] * axis[2]
    total = dot(load(gain, OFFSET), axis) + variance
    innovation -= dot(load(error, OFFSET), axis)
    for i in range(STATES):
        error[i] += gain[i] * innovation / total
        for j in range(STATES):
            P[i, j] -= gain[i] * gain[j] / total


@kernel
def fuse_gnss(track: Track, own: Pose, peer: Pose, relative: RelativePosition, dt: float) -> None:
    """The poses' offset is no fresh measurement, as its error lasts. It is weighted so that, with no readings, the
    track settles on it with its covariance C: against a drift of density Q, that takes R = C² / (Q dt)."""
    axes, apart, error = earth_axes(track), sub(relative.offset_m, track.offset_m), np.zeros(STATES)
    stated, nis = np.empty(3), np.empty(3)
    for k in range(3):
        stated[k] = (
            offset_covariance(relative.covariance, axes[k], axes[k])
            + (dot(track.velocity, axes[k]) * CLOCK_SD_S / 2) ** 2
        )
        nis[k] = dot(apart, axes[k]) ** 2 / (stated[k] + offset_covariance(track.P, axes[k], axes[k]))
    if track.heading_known:  # Only across the line of sight can the radio tell who is right.
        track.distrust += min(dt / TRUST_S, 1.0) * (min(max(nis[1], nis[2]), 1e4) - track.distrust)
    for k in range(3 if track.heading_known else 1):
        unexplained = dot(apart, axes[k]) ** 2 / 2 - offset_covariance(track.P, axes[k], axes[k]) if k else 0.0
        variance = max(stated[k] * max(1.0, track.distrust), unexplained)
        drift = 2 * VELOCITY_S * velocity_var(own, peer, axes[k]) + OFFSET_WALK**2
        memory_s = min(max(variance / (2 * drift), GNSS_MEMORY_S[0]), GNSS_MEMORY_S[1])
        innovation = dot(apart, axes[k]) if k else norm(relative.offset_m) - norm(track.offset_m)
        _fuse_offset(track.P, error, axes[k], innovation, variance * 2 * memory_s / dt)
    _correct(track, error)


@kernel
def fuse_range(track: Track, range_m: float, variance: float) -> None:
    error = np.zeros(STATES)
    _fuse_offset(track.P, error, earth_axes(track)[0], range_m - track.sighting.range_m, variance)
    _correct(track, error)


@kernel
def fuse_direction(track: Track, found: Correction) -> None:
    """The Kalman update that leaves the two angles with this mean and covariance."""
    P, H, prior = track.P, track.H, track.sighting
    determinant = max(prior.var_az * prior.var_el - prior.covariance**2, 1e-9 * prior.var_az * prior.var_el)
    K, error = np.empty((2, STATES)), np.empty(STATES)
    for i in range(STATES):
        with_az = with_el = 0.0
        for j in range(STATES):
            with_az, with_el = with_az + P[i, j] * H[AZ, j], with_el + P[i, j] * H[EL, j]
        K[AZ, i] = (with_az * prior.var_el - with_el * prior.covariance) / determinant
        K[EL, i] = (with_el * prior.var_az - with_az * prior.covariance) / determinant
        error[i] = K[AZ, i] * found.azimuth + K[EL, i] * found.elevation
    by_az, by_el = found.var_az - prior.var_az, found.var_el - prior.var_el
    by_both = found.covariance - prior.covariance
    for i in range(STATES):
        for j in range(i + 1):
            for_az, for_el = by_az * K[AZ, j] + by_both * K[EL, j], by_both * K[AZ, j] + by_el * K[EL, j]
            P[i, j] = P[j, i] = P[i, j] + (K[AZ, i] * for_az + K[EL, i] * for_el)
    _correct(track, error)


@kernel
def widen(track: Track, sd_az: float, sd_el: float) -> None:
    """Inflate the covariance of the two angles by these sigmas."""
    axes, sighting = earth_axes(track), track.sighting
    add_along(track.P, OFFSET, axes[1], (sd_az * sighting.range_m * max(math.cos(sighting.elevation), 0.2)) ** 2)
    add_along(track.P, OFFSET, axes[2], (sd_el * sighting.range_m) ** 2)
    sight(track)


@kernel
def bound_elevation(track: Track, sd: float) -> None:
    """A search scans azimuth. So an elevation that has strayed from both the horizon and the poses' starts anew."""
    elevation = track.sighting.elevation
    by_poses = angles_of(unapply(matrix_from_quat(track.attitude), track.by_poses_m))[EL]
    error = min(max(elevation, min(by_poses, 0.0)), max(by_poses, 0.0)) - elevation
    if abs(error) > sd:
        widen(track, 0.0, abs(error))
        fuse_direction(track, Correction(0.0, error, track.sighting.var_az, sd * sd, 0.0))


@kernel
def learn_noise(track: Track, axis: int, shift: float, prior_var: float, var: float) -> float:
    """Scale an axis's process noise by its run of innovations. Returns the error that a surprise implies, or 0."""
    kept = var / prior_var
    if kept > 0.999:
        return 0.0
    run = track.run[axis] = shift / prior_var + kept * track.run[axis]
    run_var = track.run_var[axis] = (1 - kept) / prior_var + kept * kept * track.run_var[axis]
    nis = run * run / run_var
    least = LEAST_SCALE if track.heading_known else LEAST_SCALE_PARKED
    step = SCALE_RISE * (1 - kept) * (min(nis, SURPRISE) - 1)
    track.noise_scale[axis] = min(max(track.noise_scale[axis] * math.exp(step), least), MOST_SCALE)
    if nis < SURPRISE:
        return 0.0
    track.run[axis] = track.run_var[axis] = 0.0
    return float(abs(run / run_var))


@kernel
def blame_mount(track: Track, toward: Vec3, sd: float) -> None:
    """Keep the radio's direction, but take the offset from the poses again, and the rest as misalignment.

    If `sd` is finite, the peer is known that well to lie `toward` there, and the poses give only its range.
    """
    heard, P = track.sighting, track.P
    P[:VELOCITY, :] = P[:, :VELOCITY] = 0.0
    if sd < math.inf:
        levers_m = sub(track.peer_lever_m, apply(matrix_from_quat(track.attitude), track.place_m))
        range_m = norm(add(track.by_poses_m, levers_m))
        track.offset_m = sub(scale(toward, range_m), levers_m)
        P[:VELOCITY, :VELOCITY] = np.eye(3) * (sd * range_m) ** 2
        add_along(P, OFFSET, toward, offset_covariance(track.by_poses_covariance, toward, toward) * FIRST_SIGMAS**2)
    else:
        P[:VELOCITY, :VELOCITY] = track.by_poses_covariance * FIRST_SIGMAS**2
        track.offset_m, track.distrust = track.by_poses_m, 1.0
    sight(track)
    off_az, off_el = wrap(heard.azimuth - track.sighting.azimuth), heard.elevation - track.sighting.elevation
    for k in range(3):
        P[MOUNT + k, MOUNT + k] += (off_az if k == 2 else off_el) ** 2
    for _ in range(3):  # A large turn is not linear.
        sight(track)
        prior = track.sighting
        off_az, off_el = wrap(heard.azimuth - prior.azimuth), heard.elevation - prior.elevation
        fuse_direction(track, Correction(off_az, off_el, prior.var_az, prior.var_el, prior.covariance))
    prior = track.sighting
    fuse_direction(
        track,
        Correction(0.0, 0.0, min(heard.var_az + DEG**2, prior.var_az), min(heard.var_el + DEG**2, prior.var_el), 0.0),
    )
