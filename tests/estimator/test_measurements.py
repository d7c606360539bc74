"""The innovation, H and R that each update fuses, against the equations of docs/filter.md written out anew."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from onboard.core.samples import Fix
from onboard.estimator import gnss_update as gnss
from onboard.estimator import state as at
from onboard.estimator.kalman import update_gated
from onboard.estimator.mechanisation import motion_of
from onboard.estimator.nhc import fuse_nhc, nhc_measurement
from onboard.estimator.odometer import fuse_odometer, odometer_measurement
from onboard.estimator.state import ATT, DEG, VEL, StateVector
from onboard.estimator.zupt import fuse_zupt, zupt_measurement
from onboard.geometry.earth import EARTH_RATE, earth_from_geodetic, geodetic_from_earth, gravity, local_from_earth
from tests.estimator.situation import SEEDS, gradient, nudged, rotation, situation

ARM = (0.7, -0.3, 1.1)
WHITE = np.array([0.04, 0.09, 0.36])
FIX_S = 0.3
SPIN = np.array([0.0, 0.0, EARTH_RATE])


def car(state):
    mounting = Rotation.from_euler("ZYX", [state.x.mount_yaw, state.x.mount_pitch, state.mount_roll])
    return (rotation(state.earth_from_imu) * mounting.inv()).as_matrix()


def manoeuvre(acceleration):
    return acceleration * np.interp(abs(acceleration), [0.25, 0.75], [0, 1])


class Case:
    """The models. What they read from `self` is given: H holds it fixed, though it too depends on the state."""

    def __init__(self, seed):
        self.state, self.imu = state, imu = situation(seed)
        x, earth_from_imu = state.x, rotation(state.earth_from_imu)
        lat, lon, height_m = geodetic_from_earth(x.position)
        self.place = lat + 1e-8, lon - 1e-8, height_m + 0.1
        self.east, self.north, self.up = self.axes = np.array(local_from_earth(*self.place[:2]))
        force = (imu.accel.smooth - x.accel_bias) * np.add(1, x.accel_scale)
        rate = imu.gyro.smooth - x.gyro_bias
        self.acceleration = earth_from_imu.apply(force) - self.up * gravity(lat, height_m)
        self.rate = earth_from_imu.apply(rate + np.multiply(x.gyro_coupling, rate[2])) - SPIN
        self.speed, self.forward_acceleration = car(state)[:, 0] @ x.velocity, car(state)[:, 0] @ self.acceleration
        self.car_force, self.car_rate = car(state).T @ (self.acceleration + 9.8 * self.up), car(state).T @ self.rate
        state.x.velocity_lag_s, state.late_acceleration, state.late_stamp_s = 0.4, (0.5, -1.0, 0.2), -0.05
        state.steady_force = 1.5
        kept = math.exp(-0.05 / (0.85 * 0.4 - 0.08))
        self.late = kept * np.array(state.late_acceleration) + (1 - kept) * self.acceleration
        self.velocity_variance = np.trace(state.P[VEL:ATT, VEL:ATT]) / 2

    @property
    def motion(self):
        return motion_of(self.state, self.imu)

    def reading(self, **stated):
        return gnss.Reading.of(Fix(FIX_S, *self.place, **stated), 0.1, ARM)

    def position(self, state):
        x, arm, tau = state.x, car(state) @ ARM, FIX_S - state.x.time_offset_s
        antenna = np.subtract(x.position, earth_from_geodetic(*self.place)) + arm
        antenna += (x.velocity + np.cross(self.rate, arm)) * tau + self.acceleration * tau**2 / 2
        return self.axes @ antenna + x.gnss_bias_fast + x.gnss_bias_slow

    def velocity(self, state, course):
        x, c, s = state.x, math.cos(course), math.sin(course)
        tau = FIX_S - x.time_offset_s - x.velocity_lag_s
        velocity = x.velocity + np.cross(self.rate, car(state) @ ARM) + self.late * tau
        return np.array([[s, c, 0], [c, -s, 0], [0, 0, 1]]) @ (self.axes @ velocity + x.gnss_drift)

    def heading(self, state):
        east, north, _ = self.axes @ car(state)[:, 0]
        turned = self.rate @ self.up * (FIX_S - state.x.time_offset_s)
        return np.array([math.atan2(east, north) - turned + state.x.baseline_yaw])

    def nhc(self, state):
        x, u, (p, _, r) = state.x, self.speed, self.car_rate
        _, left, up = car(state).T @ x.velocity
        lateral = left + x.above_axle_m * p - x.ahead_of_axle_m * r + x.slip_gradient * u * abs(u) * r + x.slip * u
        return np.array([lateral, up + (x.dive_gradient * self.car_force[0] + x.dive) * u])

    def odometer(self, state):
        x = state.x
        forward = car(state)[:, 0] @ x.velocity
        return np.array([forward + x.wheel_scale * self.speed - x.wheel_lag_s * self.forward_acceleration])

    def standing(self, state):
        return np.r_[state.x.velocity, state.x.gyro_bias + rotation(state.earth_from_imu).inv().apply(SPIN)]

    def velocity_noise(self):
        timing = [at.TIME_OFFSET, at.VELOCITY_LAG]
        variance = self.state.P[np.ix_(timing, timing)].sum()
        misfit = 0.3**2 * variance + (1.5 * variance) ** 2 / 2 + 0.02**2 * self.acceleration @ self.acceleration
        return (misfit + (0.5 * 0.4 * np.linalg.norm(self.acceleration - self.late)) ** 2) * 0.5 / 0.1


@pytest.fixture(params=SEEDS)
def case(request):
    return Case(request.param)


def check(z, innovation, H, R):
    assert_allclose(z.innovation, innovation, atol=1e-6)
    assert_allclose(z.H, H, atol=2e-5)
    assert_allclose(z.R, R, rtol=1e-6)


@pytest.mark.parametrize(("up", "rows"), [(False, [0, 1]), (True, [2])])
def test_gnss_position_with_its_bias(case, up, rows):
    z = gnss.position_measurement(case.state, case.imu, case.reading(), WHITE, up)
    timing = case.state.P[at.TIME_OFFSET, at.TIME_OFFSET]
    second_order = timing * case.velocity_variance + timing**2 * case.acceleration @ case.acceleration / 2
    R = WHITE + 0.015**2 + second_order
    check(z, -case.position(case.state)[rows], gradient(case.position, case.state)[rows], R[rows])
    assert StateVector(z.H[0]).gnss_bias_slow[rows[0]] == 1.0


def velocity_jacobian(case, course):
    """Departure: shaking is left out of the two timing columns."""
    H = gradient(lambda state: case.velocity(state, course), case.state)
    timing = [at.TIME_OFFSET, at.VELOCITY_LAG]
    H[:, timing] = manoeuvre(H[:, timing])
    return H


def test_gnss_velocity(case):
    z = gnss.velocity_measurement(case.state, case.imu, case.reading(speed_m_s=12.0, course=2.0), WHITE, False)
    R = WHITE[0] + case.velocity_noise() + np.array([0, (0.05 * DEG * 12) ** 2])
    check(z, (12, 0) - case.velocity(case.state, 2.0)[:2], velocity_jacobian(case, 2.0)[:2], R)


def test_gnss_vertical_velocity(case):
    z = gnss.velocity_measurement(case.state, case.imu, case.reading(up_m_s=0.7), WHITE, True)
    R = WHITE[2] + case.velocity_noise()
    check(z, 0.7 - case.velocity(case.state, 0.0)[2:], velocity_jacobian(case, 0.0)[2:], [R])


def test_a_speed_with_no_course_is_taken_along_the_estimate_or_as_standing_or_not_at_all(case):
    def measured(speed):
        return gnss.velocity_measurement(case.state, case.imu, case.reading(speed_m_s=speed), WHITE, False)

    east, north, _ = case.axes @ case.state.x.velocity + case.state.x.gnss_drift
    course, R = math.atan2(east, north), WHITE[0] + case.velocity_noise()
    predicted, H = case.velocity(case.state, course)[:2], velocity_jacobian(case, course)[:2]
    check(measured(12.0), 12 - predicted[:1], H[:1], [R + case.velocity_variance**2 / (east**2 + north**2)])
    check(measured(0.1), -predicted, H, [R + 0.1**2] * 2)
    case.state.x.velocity = 1.4 * case.east
    assert len(measured(1.4).H) == 0


def test_gnss_heading_is_wrapped(case):
    reading = case.reading(heading=case.heading(case.state)[0] + 0.1 + math.tau)
    z = gnss.heading_measurement(case.state, case.imu, reading, 0.02**2)
    check(z, [0.1], gradient(case.heading, case.state), [0.02**2])


def test_zupt_and_zaru(case):
    H = gradient(case.standing, case.state)
    # Departure: the Earth's rate is not used to find the attitude.
    assert 0 < np.abs(H[:, ATT : ATT + 3]).max() <= EARTH_RATE
    H[:, ATT : ATT + 3] = 0
    innovation = np.r_[0, 0, 0, case.imu.gyro.smooth] - case.standing(case.state)
    R = np.r_[[0.02**2] * 3, 2 * case.imu.rate_variance]
    check(zupt_measurement(case.state, case.imu), innovation, H, R)
    case.imu.gyro.missing[:2] = 1
    innovation[3:5], H[3:5], R[3:5] = 0, 0, 1
    check(zupt_measurement(case.state, case.imu), innovation, H, R)


def test_nhc(case):
    H = np.ascontiguousarray(gradient(case.nhc, case.state))
    # Departures of the vertical row: velocity counts along the local vertical, heading not at all, nor does shaking.
    vertical = StateVector(H[1])
    vertical.velocity, vertical.attitude = case.up, vertical.attitude - case.up * (case.up @ vertical.attitude)
    vertical.dive_gradient = manoeuvre(case.state.steady_force) * case.speed
    angles = case.state.P.diagonal()[[at.MOUNT_PITCH, at.MOUNT_YAW]].mean()
    mounting = (case.speed * angles) ** 2 + 30 * angles * case.velocity_variance
    R = 0.025**2 + (2e-4 * case.speed * case.car_force[1] ** 2) ** 2, 0.08**2 + (1.2 * case.car_rate[1]) ** 2
    check(nhc_measurement(case.state, case.motion), -case.nhc(case.state), H, np.add(R, mounting))


def test_the_vertical_nhc_row_tells_nothing_of_ground_speed_or_heading_though_the_exact_one_would(case):
    fused = StateVector(nhc_measurement(case.state, case.motion).H[1])
    exact = StateVector(gradient(case.nhc, case.state)[1].copy())
    assert np.abs(np.r_[case.axes[:2] @ fused.velocity, case.up @ fused.attitude]).max() < 1e-6
    assert np.abs(case.axes[:2] @ exact.velocity).max() > 0.01 and abs(case.up @ exact.attitude) > 0.01


@pytest.mark.parametrize("speed", [12.0, -4.0])
def test_odometer_forwards_and_in_reverse(case, speed):
    case.state.x.velocity, case.speed = car(case.state) @ (speed, 0.3, -0.2), speed
    H = gradient(case.odometer, case.state)
    lag = StateVector.span("wheel_lag_s")
    H[:, lag] = manoeuvre(H[:, lag])  # Departure: shaking is left out.
    R = 0.08**2 + (0.003 * speed) ** 2 + (0.05 * case.forward_acceleration) ** 2 + (0.5 * case.rate @ case.up) ** 2
    for reading in (speed, abs(speed)):
        check(odometer_measurement(case.state, case.motion, reading), speed - case.odometer(case.state), H, [R])


def test_an_odometer_with_no_sign_is_not_used_while_the_direction_is_unsure(case):
    case.state.P[VEL:ATT, VEL:ATT] += np.eye(3) * 1e4
    assert [len(odometer_measurement(case.state, case.motion, reading).H) for reading in (3.0, -3.0)] == [0, 1]


def cruising(case):
    """Straight and level at 30 m/s, braking at 3 m/s², with the priors' gradients."""
    state, x = case.state, case.state.x
    x.data[at.NAVIGATION :], state.mount_roll = at.MEAN[at.NAVIGATION :], 0.0
    state.earth_from_imu = Rotation.from_matrix(case.axes.T).as_quat(scalar_first=True)
    x.velocity, case.imu.accel.smooth[:], case.imu.gyro.smooth[:] = 30 * case.east, (-3, 0, 9.8), 0
    return state


def test_the_largest_term_that_is_taken_as_given_is_3_percent_of_its_column(case):
    """Against the fused innovation itself, with nothing held fixed."""
    state = cruising(case)
    exact = gradient(lambda state: -nhc_measurement(state, motion_of(state, case.imu)).innovation, state)
    fused = nhc_measurement(state, case.motion).H
    assert np.abs(fused - exact)[:, ATT : ATT + 3].max() < 0.035 * 30
    assert np.abs(fused - exact)[:, VEL:ATT].max() < 0.011


def textbook_update(state, z):
    S = z.H @ state.P @ z.H.T + np.diag(z.R)
    K = state.P @ z.H.T @ np.linalg.inv(S)
    error, T = K @ z.innovation, np.eye(at.STATES)
    T[VEL:ATT, ATT : ATT + 3] = np.cross(np.eye(3), error[VEL:ATT]).T  # −[δv]×
    after = nudged(state, error)
    after.P[:] = T @ (state.P - K @ S @ K.T) @ T.T
    return after


def assert_same(state, expected):
    assert_allclose(state.x.data, expected.x.data, rtol=0, atol=1e-8)
    assert_allclose(state.earth_from_imu, expected.earth_from_imu, atol=1e-10)
    assert_allclose(state.P, expected.P, atol=1e-10)


@pytest.mark.parametrize("name", ["zupt", "nhc", "odometer", "horizontal", "vertical", "velocity", "heading"])
def test_each_update_fuses_just_that_measurement(case, name):
    state, imu = cruising(case), case.imu
    if name == "zupt":
        state.x.velocity, imu.accel.smooth[0] = 0.01 * case.east, 0.0
    state.x.time_offset_s = FIX_S
    state.x.position = state.x.position - car(state) @ ARM
    motion, fix = case.motion, case.reading(speed_m_s=30.1, course=math.pi / 2, heading=1.6)

    def part(which):
        return lambda: gnss.fuse_part(state, imu, fix, which, WHITE)

    z, fuse = {
        "zupt": (zupt_measurement(state, imu), lambda: fuse_zupt(state, imu, motion)),
        "nhc": (nhc_measurement(state, motion), lambda: fuse_nhc(state, motion)),
        "odometer": (odometer_measurement(state, motion, 30.1), lambda: fuse_odometer(state, motion, 30.1)),
        "horizontal": (gnss.position_measurement(state, imu, fix, WHITE, False), part(gnss.HORIZONTAL)),
        "vertical": (gnss.position_measurement(state, imu, fix, WHITE, True), part(gnss.VERTICAL)),
        "velocity": (gnss.velocity_measurement(state, imu, fix, WHITE, False), part(gnss.VELOCITY)),
        "heading": (gnss.heading_measurement(state, imu, fix, WHITE[0]), part(gnss.HEADING)),
    }[name]
    expected = textbook_update(state, z)
    fuse()
    if name == "zupt":  # Besides, the position allows for a crawl.
        added = state.P[:VEL, :VEL] - expected.P[:VEL, :VEL]
        assert 0 < np.trace(added) < 1e-4
        expected.P[:VEL, :VEL] += added
    assert_same(state, expected)


@pytest.mark.parametrize("nis", [4.0, 18.0, 31.0])
@pytest.mark.parametrize("up", [False, True])
def test_the_gate_passes_then_inflates_then_refuses(case, up, nis):
    state = case.state
    z = gnss.position_measurement(state, case.imu, case.reading(), WHITE, up)
    S = z.H @ state.P @ z.H.T + np.diag(z.R)
    z.innovation[:] *= math.sqrt(nis / (z.innovation @ np.linalg.solve(S, z.innovation)))
    inflated = z._replace(R=z.R + max(nis / 9 - 1, 0) * S.diagonal())
    expected = textbook_update(state, inflated) if nis < 30 else state.copy()
    assert update_gated(state, z, 9.0, 30.0) == pytest.approx(nis)
    assert_same(state, expected)
