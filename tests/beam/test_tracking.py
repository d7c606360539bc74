"""The closed loop's parts, against values worked out without them."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from onboard.beam.line_of_sight.heights import Road
from onboard.beam.line_of_sight.relative import RelativePosition, relate
from onboard.beam.tracking import bearing, channel, motion, receiver, track, updates
from onboard.core.pose import Pose

RAD = math.pi / 180
ZERO = (0.0, 0.0, 0.0)
FLOORS = receiver.new_receiver(2.2, -24.0).floors


def poses(time_s=1.0, north_m=30.0, velocity=ZERO):
    covariance = np.diag(np.repeat([1.0, 0.05, 0.005], 3) ** 2)
    own = Pose.from_local(time_s, (0.8, 0.2, 100.0), (0.02, 0.05, 0.7), covariance_local=covariance)
    peer = Pose.from_local(
        time_s, (0.8 + north_m / 6.367e6, 0.2, 102.0), velocity_local=velocity, covariance_local=covariance
    )
    relate(own, peer, 0.0, Road(), relative := RelativePosition())
    return own, peer, relative


def begun(own, peer, relative):
    motion.begin(made := track.Track(), own, peer, relative, ZERO)
    return made


def test_the_two_angles_and_their_jacobian():
    own, peer, relative = poses()
    own.rate = tuple(own.earth_from_body @ (0.0, 0.0, 0.4))
    made, place = begun(own, peer, relative), (1.0, 0.5, 0.9)
    state = np.r_[made.offset_m, np.zeros(11)]

    def angles(x):
        turn = Rotation.from_rotvec(x[6:9] + x[9:12] + np.array([0, 0, 0.4]) * x[12])
        ahead, left, up = turn.inv().apply(own.earth_from_body.T @ x[:3] - place)
        return np.array([math.atan2(left, ahead), math.atan2(up, math.hypot(ahead, left))])

    seen = track.sight_from(made, place, ZERO, H := np.empty((2, 14)))
    numeric = np.transpose([(angles(state + step) - angles(state - step)) / 2e-5 for step in 1e-5 * np.eye(14)])
    assert seen[:2] == pytest.approx(angles(state))
    np.testing.assert_allclose(H, numeric, atol=1e-7)
    assert (seen.var_az, seen.var_el) == pytest.approx(np.diag(numeric @ made.P @ numeric.T), rel=1e-4)


def test_a_direction_is_fused_as_a_textbook_would():
    made = begun(*poses())
    P, H, R, innovation = made.P.copy(), made.H.copy(), np.diag([0.01, 0.02]) ** 2, np.array([2e-4, -1e-4])
    S = H @ P @ H.T
    shift, left = S @ np.linalg.solve(S + R, innovation), S - S @ np.linalg.solve(S + R, S)
    K, before = P @ H.T @ np.linalg.inv(S + R), made.data[:14].copy()
    updates.fuse_direction(made, track.Correction(*shift, left[0, 0], left[1, 1], left[0, 1]))
    np.testing.assert_allclose(made.data[:14] - before, K @ innovation, atol=1e-5)
    np.testing.assert_allclose(made.P, P - K @ H @ P, atol=5e-3)


def test_with_no_readings_the_track_settles_on_the_poses_and_their_covariance():
    own, peer, relative = poses()
    made = begun(own, peer, relative)
    made.offset_m = tuple(np.add(made.offset_m, 1.0))
    for step in range(1, 4000):
        own.time_s = peer.time_s = 1.0 + step / 9
        motion.advance(made, own, peer, relative, ZERO, True)
    assert made.offset_m == pytest.approx(relative.offset_m, abs=0.1)
    assert np.trace(made.P[:3, :3]) / np.trace(relative.covariance[:3, :3]) == pytest.approx(1, abs=0.25)


def gaussian_db(offsets_deg, error_deg, width_deg=6.0):
    return -12.04 * ((np.array(offsets_deg) - error_deg) / width_deg) ** 2


def lobes_at(offsets_deg, width_deg=6.0):
    return np.array([(0.0, width_deg * RAD, width_deg * RAD, offset * RAD, 0.0) for offset in offsets_deg])


@pytest.mark.parametrize("level_db", [-3.0, 25.0])
def test_two_probes_half_a_width_aside_differ_by_24_db_a_width_whatever_the_level(level_db):
    levels = np.array([level_db + 24.08 * 0.5 / 6, level_db])
    heard = bearing.Heard(lobes_at([3, -3]), levels, 1.0, -50.0, FLOORS)
    found = bearing.monopulse(heard, 1e-9, track.Sighting(0.0, 0.0, 30.0, 1.0, 1.0, 0.0))
    assert found.azimuth / RAD == pytest.approx(0.5, abs=1e-3)
    assert math.sqrt(found.var_az) / RAD == pytest.approx(math.sqrt(2) * 6 / 24.08, rel=0.05)


def test_a_sweep_finds_the_peer_over_a_high_floor_where_the_track_did_not_expect_it():
    offsets = np.arange(-60.0, 61.0, 8.0)
    levels = 10 * np.log10(0.7 * 10 ** (gaussian_db(offsets, 43.0, 12.0) / 10) + 0.3) + 15
    heard, likelihoods = bearing.Heard(lobes_at(offsets, 12.0), levels, 0.1, -50.0, FLOORS), np.empty(5)
    found, _ = bearing.search(
        heard, np.full(5, 0.2), track.Sighting(0.0, 0.0, 30.0, (8 * RAD) ** 2, 1e-4, 0.0), likelihoods
    )
    assert found.azimuth / RAD == pytest.approx(43, abs=1.5) and FLOORS[likelihoods.argmax()] == pytest.approx(
        10**-0.55
    )


def test_levels_that_are_all_alike_show_no_main_lobe():
    made, radio, offsets = begun(*poses()), receiver.new_receiver(2.2, -24.0), [0, 4, -4]
    made.P[:] *= 1e-4
    updates.widen(made, 0.0, 0.0)
    assert bearing.take_bearing(made.data, radio.data, lobes_at(offsets), gaussian_db(offsets, 0.0) + 8, 1.0)[2] > 2
    assert not bearing.take_bearing(made.data, radio.data, lobes_at(offsets), np.full(3, 8.0), 1.0)[2] > 0


@pytest.mark.parametrize(("pace", "flicker_db"), [(0.0, 0.3), (10.0, 0.5), (40.0, 1.0)])
def test_the_paths_predicted_variance_covers_its_error_without_waste(pace, flicker_db):
    rng, path, errors = np.random.default_rng(0), channel.PathGain(), []
    truth_db = np.cumsum(rng.normal(0, math.sqrt(pace * 0.01), 6000)) + rng.normal(0, flicker_db, 6000)
    channel.reset(path, 0.0, 0.0, 25.0)
    for k in range(1, 5997):
        channel.measure(path, k / 100, truth_db[k] + rng.normal(), 1.0, 0.01, True)
        gain_db, _, variance = channel.predict(path, (k + 3) / 100)
        errors.append((truth_db[k + 3] - gain_db) / math.sqrt(variance))
    assert 0.5 < np.std(errors[1000:]) < 1.1


def test_an_obstacle_is_followed_within_three_samples():
    path = channel.PathGain()
    channel.reset(path, 0.0, 0.0, 1.0)
    for k in range(1, 204):
        channel.measure(path, k / 100, -15.0 * (k > 200), 1.0, 0.01, True)
    assert path.gain_db == pytest.approx(-15, abs=1) and path.usual_db > -1
