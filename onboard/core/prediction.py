"""Where a car will be a moment after its pose, and how much less sure that is."""

import math

from onboard.core.pose import ACCELERATION, ATTITUDE, COVARIANCE, FIXED, FLAGS, POSITION, RATE, TIME, VELOCITY
from onboard.geometry.rotation import load_quat, matrix_from_quat, multiply, quat_from_rotvec, store_quat
from onboard.geometry.vector import add, apply, cross, load, norm, scale, store
from onboard.jit import Array, kernel

# How far ordinary driving departs from a steady turn at a steady acceleration.
ACCELERATION_SD = 0.4  # m/s², error of the smoothed value
JERK_DENSITY = 1.0  # m/s³/√Hz
YAW_RATE_SD = math.radians(1.0)  # rad/s, error of the smoothed value
YAW_ACCELERATION_DENSITY = math.radians(5.0)  # rad/s²/√Hz
TILT_RATE_SD = math.radians(2.0)  # rad/s: the body rocks on its springs...
TILT_DENSITY = math.radians(1.0)  # rad/√s: ...and over longer times follows the road


def predict(pose: Array, time_s: float) -> Array:
    """A new pose at `time_s`, which may also lie a little before the pose's own time."""
    out = pose.copy()  # A kernel is slow to hand back an array of its own.
    predict_in_place(out, time_s)
    return out


@kernel
def predict_in_place(pose: Array, time_s: float) -> None:
    dt = time_s - pose[TIME]
    pose[TIME] = time_s
    if int(pose[FLAGS]) & FIXED:
        return
    velocity, acceleration, rate = load(pose, VELOCITY), load(pose, ACCELERATION), load(pose, RATE)
    jerk = cross(rate, acceleration)
    mean_velocity = add(velocity, add(scale(acceleration, dt / 2), scale(jerk, dt * dt / 6)))
    turn = quat_from_rotvec(scale(rate, dt))
    store(pose, POSITION, add(load(pose, POSITION), scale(mean_velocity, dt)))
    store(pose, VELOCITY, add(velocity, scale(add(acceleration, scale(jerk, dt / 2)), dt)))
    store(pose, ACCELERATION, apply(matrix_from_quat(turn), acceleration))
    store_quat(pose, ATTITUDE, multiply(turn, load_quat(pose, ATTITUDE)))
    _grow_covariance(pose, dt)


@kernel
def _grow_covariance(pose: Array, dt: float) -> None:
    c = COVARIANCE
    for i in range(3):
        for j in range(9):
            pose[c + 9 * i + j] += dt * pose[c + 9 * (i + 3) + j]
    for i in range(9):
        for j in range(3):
            pose[c + 9 * i + j] += dt * pose[c + 9 * i + j + 3]
    t = abs(dt)
    steady, wander = (ACCELERATION_SD * t) ** 2, JERK_DENSITY**2 * t**3
    yaw = (YAW_RATE_SD * t) ** 2 + YAW_ACCELERATION_DENSITY**2 * t**3 / 3
    tilt = min((TILT_RATE_SD * t) ** 2, TILT_DENSITY**2 * t)
    up = scale(load(pose, POSITION), 1 / norm(load(pose, POSITION)))
    for i in range(3):
        pose[c + 10 * i] += t * t * (steady / 4 + wander / 20)
        pose[c + 10 * i + 3] += dt * (steady / 2 + wander / 8)
        pose[c + 10 * i + 27] += dt * (steady / 2 + wander / 8)
        pose[c + 10 * (i + 3)] += steady + wander / 3
        pose[c + 10 * (i + 6)] += tilt
        for j in range(3):
            pose[c + 9 * (i + 6) + j + 6] += (yaw - tilt) * up[i] * up[j]
