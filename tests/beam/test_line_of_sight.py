"""Where to point, and how unsure that is."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from onboard.beam.line_of_sight.geometry import LineOfSight, fill_jacobian, fill_line_of_sight
from onboard.beam.line_of_sight.heights import Road
from onboard.beam.line_of_sight.relative import RelativePosition, relate
from onboard.core.pose import ELLIPSOIDAL, FIXED, HEADING_KNOWN
from onboard.support.journal import Journal
from tests.beam.scene import EARTH_FROM_LOCAL, S1, Pair, car, controller, settled


@pytest.mark.parametrize("seed", range(5))
def test_the_jacobian_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    bodies, antennas, apart = Rotation.random(2, seed).as_matrix(), rng.normal(size=(2, 3)), rng.normal(0, 10, 3)

    def angles(errors):
        turned = Rotation.from_rotvec(errors[3:].reshape(2, 3)).as_matrix() @ bodies
        offset = apart + errors[:3] + turned[1] @ antennas[1] - turned[0] @ antennas[0]
        x, y, z = np.transpose([turned[0].T @ offset, -turned[1].T @ offset])
        return np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).ravel()

    levers, jacobian = [bodies[end] @ antennas[end] for end in range(2)], np.empty((4, 9))
    matrices = tuple(tuple(map(tuple, body)) for body in bodies)
    fill_jacobian(matrices, tuple(map(tuple, levers)), tuple(apart + levers[1] - levers[0]), jacobian)
    expected = np.transpose([(angles(step) - angles(-step)) / 2e-6 for step in 1e-6 * np.eye(9)])
    assert jacobian == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("own", "place", "azimuth_deg", "elevation_deg"),
    [
        ({}, (-30, 30, 0), 45, 0),
        ({"heading": 90}, (0, 40, 0), 90, 0),
        ({}, (0, -40, 0), 180, 0),
        ({"pitch": 3}, (0, 40, 0), 0, -3),
        ({"roll": 4}, (40, 0, 0), -90, 4),
        ({}, (0, 40, 4), 0, 5.71),
    ],
)
def test_the_direction_is_in_the_cars_axes(own, place, azimuth_deg, elevation_deg):
    command = settled(car(**own), car(*place))
    assert math.remainder(command.azimuth_deg - azimuth_deg, 360) == pytest.approx(0, abs=0.01)
    assert command.elevation_deg == pytest.approx(elevation_deg, abs=0.01)


def test_each_end_aims_from_its_antenna_at_the_others():
    pair = Pair(controller(antenna_m=(2.0, 0.0, 0.0)), controller(antenna_m=(0.0, 1.0, 1.0)))
    command, _ = pair.settle(car(), car(north=12))
    assert command.azimuth_deg == pytest.approx(math.degrees(math.atan2(1, 10)), abs=0.01)
    assert command.range_m == pytest.approx(math.sqrt(102), abs=0.01)


@pytest.mark.parametrize("policy", ["outage", "paper"])
@pytest.mark.parametrize("place", [(0, 0, 0), (0, 1, 0), (1e-9, 0, 0), (0, 0, 1)])
def test_cars_that_touch_get_a_wide_beam(policy, place):
    command = settled(car(), car(*place), policy=policy)
    assert command.width_az_deg > 100 and command.width_el_deg > 90
    assert np.isfinite([command.azimuth_deg, command.elevation_deg, command.power_dbm, command.snr_db]).all()
    assert 0 < command.outage <= 1


def test_perfect_poses_get_the_narrowest_beam():
    command = settled(car(sd_m=0, sd_deg=0), car(north=50, sd_m=0, sd_deg=0))
    assert command.width_az_deg == pytest.approx(1.8)
    assert command.snr_db == pytest.approx(2.2, abs=0.02)


@pytest.mark.parametrize(
    ("flags", "topic"),
    [(HEADING_KNOWN, "beam.height_datum"), (HEADING_KNOWN | ELLIPSOIDAL, "beam.height_implausible")],
)
def test_heights_that_cannot_be_trusted_give_way_to_the_roads_slope(flags, topic):
    """The peer's height is off by a geoid. We climb at 2 degrees and it at 4, so it lies 1 degree above our nose."""
    journal = Journal()
    command, _ = Pair(controller(journal=journal)).settle(car(pitch=2), car(0, 50, -45, pitch=4, flags=flags))
    assert command.elevation_deg == pytest.approx(1.0, abs=0.02)
    assert command.range_m == pytest.approx(50 / math.cos(math.radians(3)), abs=0.02)
    assert 0.6 < command.sd_elevation_deg < 2
    (notice,) = journal.drain()
    assert notice.topic == topic
    assert "gnss.geoid_separation_m" in notice.text


def test_an_overpass_is_believed():
    assert settled(car(), car(0, 60, 6)).elevation_deg == pytest.approx(5.71, abs=0.01)


def test_on_one_road_the_slope_is_used_by_choice_and_saves_power():
    poses = car(sd_m=(1, 1, 2), sd_deg=0.3), car(0, 30, 3, sd_m=(1, 1, 2), sd_deg=0.3)
    chosen = settled(*poses, one_road=True)
    assert chosen.elevation_deg == pytest.approx(0, abs=0.01) and chosen.power_dbm < settled(*poses).power_dbm - 10


def test_a_roadside_unit_on_a_mast_is_not_taken_for_a_height_error():
    mast = car(0, 30, 30, heading=180, sd_m=0.1, sd_deg=0.5, flags=HEADING_KNOWN | ELLIPSOIDAL | FIXED)
    up, down = Pair().settle(car(), mast)
    assert (up.elevation_deg, down.elevation_deg, down.azimuth_deg) == pytest.approx((45, -45, 0), abs=0.01)
    assert up.sd_elevation_deg == pytest.approx(math.hypot(math.degrees(math.hypot(S1, 0.1) / 42.43), S1), abs=0.01)


def test_a_roadside_unit_and_an_unknown_datum_keep_the_elevation_wide():
    mast = car(0, 80, 6, flags=HEADING_KNOWN | ELLIPSOIDAL | FIXED)
    command = settled(car(flags=HEADING_KNOWN), mast)
    assert command.width_el_deg > 90
    assert command.width_az_deg < 20


def test_shared_gnss_error_cancels():
    poses = car(sd_m=1, sd_deg=0), car(north=50, sd_m=1, sd_deg=0)
    for pose in poses:
        pose.gnss_sd_level_m = pose.gnss_sd_up_m = 1.0
    assert settled(*poses).sd_azimuth_deg == pytest.approx(math.degrees(math.sqrt(2) / 50), rel=1e-3)
    assert settled(*poses, shared_gnss=0.75).sd_azimuth_deg == pytest.approx(math.degrees(0.5**0.5 / 50), rel=1e-3)


@pytest.mark.parametrize(("bias_sd_m", "variance_m2"), [(0.0, 18.0), (1.5, 18.0), (2.5, 26.0), (1e6, 36.0)])
def test_a_bias_beyond_an_open_sky_s_counts_twice_but_no_more_than_the_covariance_has(bias_sd_m, variance_m2):
    poses = car(sd_m=3, sd_deg=0), car(north=200, sd_m=3, sd_deg=0)
    for pose in poses:
        pose.gnss_sd_level_m = bias_sd_m
    assert settled(*poses).sd_azimuth_deg == pytest.approx(math.degrees(math.sqrt(variance_m2) / 200), rel=1e-3)


def test_doubt_about_the_time_widens_the_beam_to_a_crossing_car():
    crossing = car(north=50, sd_m=0, sd_deg=0, heading=90, velocity_local=(20.0, 0.0, 0.0))
    command, _ = Pair().settle(car(sd_m=0, sd_deg=0), crossing, time_sd_s=0.1)
    assert command.sd_azimuth_deg == pytest.approx(math.degrees(20 * 0.1 / 50), rel=0.01)


def test_the_line_of_sight_takes_its_offset_and_errors_from_the_relative_position_alone():
    own, peer, relative, los = car(), car(north=50), RelativePosition(), LineOfSight()
    relate(own, peer, 0.0, Road(), relative)
    relative.offset_m = EARTH_FROM_LOCAL @ (-30.0, 30.0, 0.0)
    relative.covariance[:] /= 4
    fill_line_of_sight(own, peer, relative, ((0.0, 0.0, 0.0),) * 2, (0.0, 0.0), los)
    assert (los.azimuth, los.range_m) == pytest.approx((math.pi / 4, 30 * math.sqrt(2)))
    assert los.sds == pytest.approx([math.hypot(S1 / 30, math.radians(S1)) / 2] * 4)
