"""Two-way traffic and the junction, judged from the true tracks alone, as someone on the pavement would."""

import functools
import itertools

import numpy as np
import pytest

from onboard.scoring.geodesy import offset_local
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel, Chassis, GnssModel, ImuModel
from onboard.sim.routes import Route
from onboard.sim.variety import Fleet
from onboard.support.errors import UsageError

# The IMU is on the rear axle, and the sensors are slow, as only the truth is looked at.
CAR = CarModel(Chassis((0.0, 0.0, 0.0)), ImuModel(rate_hz=1.0), GnssModel(rate_hz=0.1))
STEP_S = 0.1


@functools.cache
def scene(route, cars, gap_s=1.5, seed=0, lat_deg=45.0, lon_deg=9.0):
    """Places east and north as complex numbers, which way each faces, the speeds, and the drives. Roads start east."""
    scenario = Scenario(route, seed, (CAR,) * cars, gap_s, 120.0, 3.0, lat_deg=lat_deg, lon_deg=lon_deg, heading_deg=90)
    drives, time_s = simulate(scenario), scenario.start_s + np.arange(0, 120, STEP_S)
    tracks = [drive.truth_at(time_s) for drive in drives[:cars]]
    origin = {name: np.array([getattr(scenario, name)]) for name in ("lat_deg", "lon_deg", "height_m")}
    places = np.array([offset_local(origin, track) @ [1, 1j, 0] for track in tracks])
    facing = np.exp(1j * np.radians([90 - track["heading_deg"] for track in tracks]))
    return places, facing, np.array([track["east_m_s"] + 1j * track["north_m_s"] for track in tracks]), drives


SCENES = [(Route.JUNCTION, 20), (Route.JUNCTION, 28, 0.8, 1, -70.0, 180.0), (Route.TWO_WAY, 10)]


@pytest.mark.parametrize("which", SCENES)
def test_cars_keep_clear_of_each_other_and_move_as_cars_can(which):
    """Three discs of 1.2 m cover a body of 4.5 by 1.8 m."""
    places, facing, velocity, _ = scene(*which)
    discs = places[:, None] + np.array([-0.15, 1.35, 2.85])[:, None] * facing[:, None]
    assert min(np.abs(one[:, None] - other).min() for one, other in itertools.combinations(discs, 2)) > 2.4
    own, change = velocity / facing, np.gradient(velocity, STEP_S, axis=1) / facing
    assert own.real.min() > -0.01 and np.abs(np.angle(own[own.real > 1], deg=True)).max() < 2
    assert change.real.min() > -4 and change.real.max() < 2.2 and np.abs(change.imag).max() < 4
    assert np.abs(np.gradient(places, STEP_S, axis=1) - velocity)[:, 1:-1].max() < 0.05


def test_at_the_junction_cars_keep_right_wait_their_turn_and_go_every_way():
    places, facing, velocity, _ = scene(Route.JUNCTION, 20)
    on_arm = (np.abs(places) > 20) & (np.abs(places) < 110)
    assert np.abs((places / facing.round())[on_arm].imag + 1.75).max() < 0.6
    inside, ways, axes = np.maximum(np.abs(places.real), np.abs(places.imag)) < 10, set(), []
    for car, within in enumerate(inside):
        edges = np.flatnonzero(np.diff(within)) + 1
        for entry, leaving in zip(edges[::2], edges[1::2], strict=False):
            came, went = facing[car, [entry, leaving]].round()
            ways.add((came, went / came))
            axes.append((entry, leaving, abs(came.real)))
    assert {came for came, _ in ways} == {1, -1, 1j, -1j} and {turn for _, turn in ways} == {1, 1j, -1j}
    crossing = [(a, b) for a, b in itertools.combinations(axes, 2) if a[2] != b[2]]
    assert crossing and all(a[1] < b[0] or b[1] < a[0] for a, b in crossing)
    standing = np.abs(velocity)[:, 300:] < 0.01
    assert 0.1 < standing.mean() < 0.5 and 13.6 < np.abs(places[:, 300:][standing]).min() < 17, "behind the line"


@pytest.mark.parametrize("which", SCENES)
def test_every_car_gets_going_at_once_and_finds_its_heading(which):
    speed_m_s = np.abs(scene(*which)[2])
    assert speed_m_s[:, :15].max() < 1e-5 and speed_m_s[:, :150].max(axis=1).min() > 3
    assert speed_m_s.sum(axis=1).min() * STEP_S > 200


def test_two_platoons_pass_each_other_a_lane_apart_and_keep_their_headway():
    places, facing, velocity, _ = scene(Route.TWO_WAY, 10)
    met = np.abs(places[0] - places[1])[:400].argmin()
    assert ((places[1, met] - places[0, met]) / facing[0, met]).imag == pytest.approx(3.5, abs=0.5)
    assert facing[0, met] / facing[1, met] == pytest.approx(-1, abs=0.05) and met * STEP_S > 25
    headway_s = (np.abs(np.diff(places[::2, 400], axis=0)) - 4.5) / np.abs(velocity[2::2, 400])
    assert headway_s.min() > 1.35 and np.median(headway_s) < 2.5


def test_the_mast_stands_on_a_corner_and_its_survey_is_as_good_as_it_says():
    *_, mast = scene(Route.JUNCTION, 20)[3]
    site, origin = mast.setup().settings.roadside, {"lat_deg": [45.0], "lon_deg": [9.0], "height_m": [180.0]}
    assert offset_local(origin, mast.truth) == pytest.approx(np.tile([9, 9, 6], (2400, 1)), abs=0.3)
    error_m = offset_local(mast.truth, {name: [getattr(site, name)] for name in origin})[0]
    assert 0.01 < np.abs(error_m).max() < 3 * site.position_sd_m
    assert (mast.truth["heading_deg"][0], site.heading_deg) == pytest.approx((225, 225), abs=3 * site.attitude_sd_deg)


def test_a_gap_that_no_driver_keeps_is_refused():
    with pytest.raises(UsageError, match="give seconds from"):
        Fleet(Route.JUNCTION, 4, gap_s=0.0)
