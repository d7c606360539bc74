"""The peer's height, from the measured ones, the road's slope and the two trails."""

import math

import numpy as np
import pytest

from onboard.core.neighbour import Neighbour
from onboard.core.pose import ELLIPSOIDAL, HEADING_KNOWN
from onboard.support.journal import Journal
from tests.beam.scene import Pair, car, controller

SPEED_M_S, STEP_S = 15.0, 0.1
CONSUMER, RTK = (1.0, 1.0, 2.0), (0.03, 0.03, 0.05)
DATUM, NO_DATUM = HEADING_KNOWN | ELLIPSOIDAL, HEADING_KNOWN


def north(gap_m=0.0, height=lambda _: 0.0, east_m=0.0):
    """Each path gives the true east, north and up at a time."""
    return lambda t: np.array([east_m, along := gap_m + SPEED_M_S * t, height(along)])


def circling(gap_m):
    return lambda t: 60 * np.array([1 - math.cos(turn := (gap_m + SPEED_M_S * t) / 60), math.sin(turn), 0.0])


def ramp(from_m, rise_m=7.0, grade=0.06):
    return lambda along: min(max(along - from_m, 0.0) * grade, rise_m)


def drive(own, peer, until_s, error_m=0.0, sd_m=CONSUMER, flags=DATUM, journal=None, mended_s=math.inf, **settings):
    """Our commands, and how far each missed in elevation. The peer's height is `error_m` too high until `mended_s`."""
    pair = Pair(controller(journal=journal, **settings), controller(**settings))
    commands, misses_deg = [], []
    for time_s in np.arange(0.0, until_s, STEP_S):
        poses, pitches = [], []
        if time_s >= mended_s:
            error_m, flags = 0.0, DATUM
        for path, off_m in ((own, 0.0), (peer, error_m)):
            velocity = (path(time_s + 0.01) - path(time_s)) / 0.01
            heading, pitch = np.degrees([math.atan2(*velocity[:2]), math.asin(velocity[2] / np.linalg.norm(velocity))])
            more = {"heading": heading, "pitch": pitch, "velocity_local": velocity, "flags": flags}
            poses.append(car(*np.add(path(time_s), (0, 0, off_m)), sd_m=sd_m, sd_deg=0.3, **more))
            poses[-1].time_s = 1 + time_s
            pitches.append(pitch)
        pair.time_s = 1 + time_s
        commands.append(pair.step(*poses)[0])
        east, ahead, up = peer(time_s) - own(time_s)
        true_deg = math.degrees(math.atan2(up, math.hypot(east, ahead))) - math.copysign(pitches[0], pitches[0] * ahead)
        misses_deg.append(commands[-1].elevation_deg - true_deg)
    return commands, np.array(misses_deg)


def is_served(commands, misses_deg):
    """Once the link is up. 0.6 widths off at both ends takes all of the usual margin, 8.7 dB."""
    return (np.abs(misses_deg) < [0.6 * command.width_el_deg for command in commands])[5:].all()


@pytest.mark.parametrize("gap_m", [30, -30])
def test_a_shared_trail_takes_out_the_error_of_the_heights_for_either_car(gap_m):
    commands, misses_deg = drive(circling(0), circling(gap_m), 15, error_m=4.0)
    assert misses_deg[0] == pytest.approx(math.degrees(math.atan2(4, 120 * math.sin(0.25))), abs=0.05)
    assert abs(misses_deg[-1]) < 0.3 and is_served(commands, misses_deg)
    assert commands[-1].power_dbm < commands[10].power_dbm - 10


def test_knowing_the_datum_costs_no_power_on_one_road():
    known, unknown = (drive(circling(0), circling(30), 15, 2.0, flags=flags)[0][-1] for flags in (DATUM, NO_DATUM))
    assert known.power_dbm == pytest.approx(unknown.power_dbm, abs=0.5)


def test_the_trail_shows_a_step_in_the_road_that_the_two_slopes_miss():
    """Both cars are on the level, and the road climbs 2.4 m between them."""
    road = ramp(230, 2.4)
    _, misses_deg = drive(north(0, road), north(100, road), 13, error_m=30.0, sd_m=(1, 1, 0.3), flags=NO_DATUM)
    assert abs(misses_deg[-1]) < 0.3


@pytest.mark.parametrize("sd_m", [CONSUMER, RTK])
def test_a_peer_that_crosses_on_a_bridge_is_served(sd_m):
    commands, misses_deg = drive(north(-90), lambda t: np.array([SPEED_M_S * t - 80, 0.0, 7.0]), 12, sd_m=sd_m)
    assert np.abs(misses_deg).max() < 0.1 and max(command.elevation_deg for command in commands) > 40


@pytest.mark.parametrize(("sd_m", "above_m"), [(RTK, 5.0), ((1.0, 1.0, 1.0), 6.0), (CONSUMER, 7.0), (CONSUMER, -8.0)])
def test_a_peer_on_a_deck_right_above_our_road_is_served(sd_m, above_m):
    assert is_served(*drive(north(), north(30, lambda _: above_m), 20, sd_m=sd_m))


@pytest.mark.parametrize(("flags", "error_m"), [(DATUM, -4.0), (NO_DATUM, 40.0)])
def test_a_peer_that_leaves_our_road_by_a_ramp_is_served_with_the_error_that_the_road_showed(flags, error_m):
    commands, misses_deg = drive(north(), north(30, ramp(200), 3.5), 36, error_m, flags=flags)
    assert is_served(commands, misses_deg)
    assert commands[-1].elevation_deg > 8 and abs(misses_deg[-1]) < 5


def test_the_error_that_was_shown_is_forgotten_when_the_datum_becomes_known():
    _, misses_deg = drive(north(), north(30, ramp(150), 3.5), 18, 8.0, flags=NO_DATUM, mended_s=16)
    assert abs(misses_deg[-1]) < 0.5


def test_a_peer_on_another_road_is_not_sought_far_higher_than_any_road_lies():
    """It is on the level, 12 m to one side. Its height is 16 m too high, which is under four sigmas."""
    commands, misses_deg = drive(north(), north(25, east_m=12.0), 3, error_m=16.0, sd_m=(1.0, 1.0, 3.0))
    assert is_served(commands, misses_deg) and misses_deg[-1] < 0.7 * math.degrees(math.atan2(16, math.hypot(25, 12)))


def test_a_wrong_datum_is_told_once_and_the_road_steers():
    journal = Journal()
    commands, misses_deg = drive(north(), north(30), 10, error_m=-45.0, journal=journal)
    assert np.abs(misses_deg).max() < 0.1 and commands[-1].width_el_deg < 10
    assert [notice.topic for notice in journal.drain()] == ["beam.height_implausible"]


def test_a_fleet_of_cars_and_lorries_widens_the_beam_by_its_setting():
    lorry = north(12, lambda _: 1.3)
    assert not is_served(*drive(north(), lorry, 8, flags=NO_DATUM))
    assert is_served(*drive(north(), lorry, 8, flags=NO_DATUM, imu_height_sd_m=0.8))


def test_a_crooked_antenna_does_not_tilt_the_road():
    """It points 4 deg up, so a peer on the level lies 4 deg below its axis."""
    beams = controller(learned={"antenna_mount_deg": ((0.0, 4.0, 0.0), (0.1, 0.1, 0.1))}, one_road=True)
    command, _ = Pair(beams).settle(car(), car(north=40), steps=5)
    assert command.elevation_deg == pytest.approx(-4, abs=0.01)


def test_a_twin_is_not_told_of_this_car_and_car():
    beams = controller(journal=(journal := Journal()))
    for step in range(1, 100):
        beams.step(step / 100, 0.0, car(), [Neighbour("car", car(0, 50, -45, flags=HEADING_KNOWN), 0.0, None)])
    told = [notice.text for notice in journal.notices if "datum" in notice.text]
    assert len(told) == 1 and 'to "car"' in told[0] and "this car" not in told[0]
