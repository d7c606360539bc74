"""Every Jacobian of both filters, against central differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from onboard.estimator import layout as at
from onboard.estimator import observations as seen
from onboard.estimator import paper_model
from onboard.estimator.kalman import inject
from onboard.estimator.readout import pose_jacobian
from onboard.estimator.strapdown import move, propagate
from onboard.geometry.earth import earth_from_geodetic, local_from_earth, quat_earth_from_local
from onboard.geometry.rotation import matrix_from_quat, multiply, quat_from_angles

SEEDS = range(3)
ARM = (0.7, -0.3, 1.1)
DT = 0.01


def situation(seed):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-1.4, 1.4), rng.uniform(-3, 3)
    x, row = np.zeros(at.NOMINAL), np.zeros(at.ROW)
    x[9 : at.STATES] = rng.normal(0, 0.02, at.STATES - 9)
    x[[at.MOUNT_PITCH, at.MOUNT_YAW, at.MOUNT_ROLL]] = rng.uniform(-0.25, 0.25, 3)
    x[:3], x[3:6] = earth_from_geodetic(lat, lon, 300.0), rng.normal(0, 10, 3)
    x[at.QUAT : at.QUAT + 4] = multiply(
        quat_earth_from_local(lat, lon), quat_from_angles(*rng.normal(0, (0.1, 0.1, 2)))
    )
    row[at.ROW_STAMP] = DT
    row[1:7] = row[7:13] = rng.normal((0, 0, 9.8, 0, 0, 0), (2, 2, 1, 0.1, 0.1, 0.4))
    return x, row, local_from_earth(lat, lon)


def nudged(x, state, by):
    x, error = x.copy(), np.zeros(at.STATES)
    error[state] = by
    inject(x, error)
    return x


def gradient(function, x, step=1e-3):
    return np.array(
        [(function(nudged(x, i, step)) - function(nudged(x, i, -step))) / (2 * step) for i in range(at.STATES)]
    ).T


def turn_between(a, b):
    return (Rotation.from_quat(a, scalar_first=True) * Rotation.from_quat(b, scalar_first=True).inv()).as_rotvec()


def car(x):
    return matrix_from_quat(seen.car_attitude(x))


def moved(x, row):
    x, F = x.copy(), np.zeros((9, at.DRIVING))
    move(x, row, F, np.empty((6, 3)))
    return x, F


@pytest.mark.parametrize("still", [0, 1])
@pytest.mark.parametrize("seed", SEEDS)
def test_transition(seed, still):
    x, row, _ = situation(seed)
    x[at.STILL] = still
    if still:
        row[4:7] = x[at.GYRO_BIAS : at.GYRO_BIAS + 3] + 1e-3
    after, F = moved(x, row)

    def error_after(start):
        end = moved(start, row)[0]
        return np.r_[end[:6] - after[:6], turn_between(end[at.QUAT : at.QUAT + 4], after[at.QUAT : at.QUAT + 4])]

    expected = gradient(error_after, x) - np.eye(9, at.STATES)
    # F is first order in dt: what it leaves out is of the order of g dt² / 2.
    np.testing.assert_allclose(F, expected[:, : at.DRIVING], atol=7 * DT**2)
    np.testing.assert_allclose(F[6:], expected[6:, : at.DRIVING], atol=DT**2 / 2)
    assert not expected[:, at.DRIVING :].round(8).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_transition_with_only_yaw_rate_and_two_accelerations(seed):
    x, row, (_, _, _up) = situation(seed)
    row[at.ROW_BLIND + 2 : at.ROW_BLIND + 5] = 1
    x[at.GYRO_COUPLING : at.GYRO_COUPLING + 2] = 0
    after, F = moved(x, row)

    def error_after(start):
        end = moved(start, row)[0]
        return np.r_[end[:6] - after[:6], turn_between(end[at.QUAT : at.QUAT + 4], after[at.QUAT : at.QUAT + 4])]

    expected = gradient(error_after, x) - np.eye(9, at.STATES)
    np.testing.assert_allclose(F[:6], expected[:6, : at.DRIVING], atol=7 * DT**2)
    np.testing.assert_allclose(F[6:], expected[6:, : at.DRIVING], atol=DT**2 / 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_sparse_covariance_step_equals_the_dense_one(seed):
    x, row, _ = situation(seed)
    row[at.ROW_NOISE : at.ROW_NOISE + 6] = 1, 2, 3, 4, 5, 6
    root = np.random.default_rng(seed).normal(size=(at.STATES, at.STATES))
    P, full = root @ root.T, np.eye(at.STATES)
    full[:9, : at.DRIVING] += moved(x, row)[1]
    expected = full @ P @ full.T
    earth_from_imu = Rotation.from_quat(x[at.QUAT : at.QUAT + 4], scalar_first=True).as_matrix()
    expected[3:6, 3:6] += earth_from_imu * (1, 2, 3) @ earth_from_imu.T * DT
    expected[6:9, 6:9] += earth_from_imu * (4, 5, 6) @ earth_from_imu.T * DT
    propagate(x, P, row)
    np.testing.assert_allclose(P, expected, atol=1e-10)


OBSERVATIONS = {
    "position": lambda x, m, axes, origin, H: seen.antenna_position(x, m, 0.3, ARM, origin, axes[0], H),
    "velocity": lambda x, m, axes, origin, H: seen.antenna_velocity(x, m, 0.3, ARM, axes[1], H),
    "heading": lambda x, m, axes, origin, H: seen.heading(x, m, 0.3, axes[0], axes[1], H),
    "sideways": lambda x, m, axes, origin, H: seen.sideways_speed(x, car(x), -7.0, (0.1, 0.2, 0.3), H),
    "upward": lambda x, m, axes, origin, H: seen.upward_speed(x, car(x), 12.0, (1.0, 2.0, 9.0), H),
    "wheels": lambda x, m, axes, origin, H: seen.wheel_speed(x, car(x), 12.0, 1.5, H),
}


@pytest.mark.parametrize("name", OBSERVATIONS)
@pytest.mark.parametrize("seed", SEEDS)
def test_observation(seed, name):
    x, row, axes = situation(seed)
    given = seen.motion_of(x, row), axes, tuple(x[:3] + 5)
    H = np.zeros(at.STATES)
    OBSERVATIONS[name](x, *given, H)
    expected = gradient(lambda x: OBSERVATIONS[name](x, *given, np.zeros(at.STATES)), x)
    np.testing.assert_allclose(H, expected, atol=2e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_pose(seed):
    x, row, _ = situation(seed)
    motion = seen.motion_of(x, row)

    def true_pose_at_the_stamp(truth):
        dt = x[at.OFFSET] - truth[at.OFFSET]
        turn = turn_between(seen.car_attitude(truth), seen.car_attitude(x))
        return np.r_[truth[:6] - x[:6], turn] + dt * np.r_[motion.velocity, motion.acceleration, motion.rate]

    np.testing.assert_allclose(pose_jacobian(x, motion), gradient(true_pose_at_the_stamp, x), atol=2e-5)


def plain_gradient(function, x, step=1e-6):
    return np.array([(function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in np.eye(len(x)) * step]).T


@pytest.mark.parametrize("seed", SEEDS)
def test_the_papers_gradients(seed):
    rng = np.random.default_rng(seed)
    state, imu = rng.normal(size=10), rng.normal(size=6)
    long_q = state[6:].copy()
    q = state[6:] = long_q / np.linalg.norm(long_q)
    _, F, G = paper_model.transition(state, imu[:3], imu[3:], 9.8, DT)
    pairs = [
        (F, plain_gradient(lambda s: paper_model.transition(s, imu[:3], imu[3:], 9.8, DT)[0], state), 1e-8),
        (G, plain_gradient(lambda u: paper_model.transition(state, u[:3], u[3:], 9.8, DT)[0], imu), DT**2),
        (paper_model.renormalisation(long_q), plain_gradient(lambda r: r / np.linalg.norm(r), long_q), 1e-8),
        (paper_model.attitude_gradient(q), plain_gradient(lambda r: turn_between(r, q), q), 1e-8),
        (paper_model.speed_gradient(state)[0], plain_gradient(lambda s: np.linalg.norm(s[3:6]), state), 1e-8),
    ]
    for analytic, numeric, tolerance in pairs:
        np.testing.assert_allclose(analytic, numeric, atol=tolerance)
    np.testing.assert_allclose(G[:6], pairs[1][1][:6], atol=1e-8)
