"""Given a simulated car, when something happens, then the estimate stays honest. z is error over claimed sigma."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from onboard.core.samples import ClockStep, Fix, FixQuality, ImuSample
from onboard.estimator.state import FilterState
from onboard.lab.evaluation import table
from onboard.lab.evaluation.trial import read_trial
from onboard.lab.faults.convoy import simulated_convoy
from onboard.node.assembly import make_estimator
from onboard.scoring.pose import pose_errors
from onboard.sim.drive import Scenario
from onboard.sim.models import CarModel, GnssModel, Grade, ImuModel, LogClock, WheelModel
from onboard.sim.routes import Route
from onboard.sim.variety import PRODUCTION_CAR
from onboard.support.journal import Journal
from tests.estimator.stories import T, change_fixes, change_imu, honest, keep, learned, trial, worst_z


def test_a_parked_car_says_that_it_has_no_heading_and_finds_it_on_moving_off():
    poses = honest(trial()).poses
    parked, driving = poses["time_s"] < T + 9, poses["time_s"] > T + 16
    assert (
        parked.sum() > 700 and not poses["heading_known"][parked].any() and poses["sd_heading_deg"][parked].min() > 90
    )
    assert poses["heading_known"][driving].all()


def test_a_start_at_speed():
    poses = honest(trial(parked_s=0.0)).poses
    assert poses["time_s"][poses["heading_known"] == 1][0] < T + 2


def test_a_sensor_15_degrees_askew_with_scale_errors_and_late_stamps():
    imu = ImuModel(mount_deg=(0.0, -15.0, 15.0), accel_scale_sd=0.025, lag_s=0.25)
    outcome = honest(trial(CarModel(imu=imu)))
    assert (learned(outcome, "mount_pitch_deg"), learned(outcome, "mount_yaw_deg")) == pytest.approx((-15, 15), abs=1)
    assert learned(outcome, "time_offset_s") == pytest.approx(-0.25, abs=0.03)


def test_fixes_a_second_late_on_a_drifting_clock():
    gnss = GnssModel(latency_s=0.95, stated_latency_s=0.95, grades=(Grade.RTK_FIXED,))
    honest(trial(CarModel(gnss=gnss, clock=LogClock(1e6, 200.0))), most_m=0.3)


def test_a_lever_arm_with_rtk():
    honest(trial(CarModel(gnss=GnssModel(grades=(Grade.RTK_FIXED,), antenna_m=(-2.0, 0.6, 1.2)))), most_m=0.06)


def test_a_production_car_learns_its_wheel_scale():
    outcome = honest(trial(replace(PRODUCTION_CAR, wheels=WheelModel(scale=1.03))))
    assert abs(learned(outcome, "wheel_scale")) == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize(
    "lacks", [{"has_course": False}, {"has_speed": False, "has_course": False}, {"has_height": False}]
)
def test_receivers_that_say_less(lacks):
    honest(trial(CarModel(gnss=GnssModel(rate_hz=2.0, gst_ratio=None, **lacks))))


def test_two_antennas_give_a_heading_while_parked():
    poses = trial(CarModel(gnss=GnssModel(heading_sd_deg=0.4)), seconds=12.0, parked_s=20.0).run().poses
    assert poses["heading_known"][-1] and poses["heading_deg"][-1] == pytest.approx(Scenario().heading_deg, abs=2)


def test_heading_does_not_drift_while_parked():
    given = trial(CarModel(gnss=GnssModel(heading_sd_deg=0.4)), seconds=150.0, parked_s=200.0)
    poses = change_fixes(given, lambda fix: fix if fix.time_s < T + 10 else replace(fix, heading=None)).run().poses
    assert np.ptp(poses["heading_deg"][poses["time_s"] > T + 12]) < 0.5


def test_town_driving_with_stops_and_reversing():
    given = trial(route=Route.TOWN, seconds=300.0)
    truth, heading = given.reference, np.radians(given.reference["heading_deg"])
    assert (truth["east_m_s"] * np.sin(heading) + truth["north_m_s"] * np.cos(heading)).min() < -0.5
    honest(given)


def test_across_the_date_line_in_the_arctic():
    honest(trial(lat_deg=84.0, lon_deg=179.995))


def test_a_tunnel_of_minutes():
    given = trial(route=Route.TUNNEL, seconds=290.0)
    poses = honest(given, most_m=100.0).poses
    sd_m = np.hypot(poses["sd_east_m"], poses["sd_north_m"])
    assert sd_m.max() > 20 and np.diff([s.time_s for _, s in given.arrivals if type(s) is Fix]).max() > 110


def test_imu_gaps_of_two_seconds():
    outcome = honest(
        keep(trial(), lambda s: type(s) is not ImuSample or not 20 < (s.time_s - T) % 40 < 22), available=0.9
    )
    assert outcome.journal.counts["estimator.refused.imu_gap"] == 3


@pytest.mark.parametrize(
    ("reason", "to_s", "change"),
    [
        ("imu_frozen", 63.0, lambda s: replace(s, accel=(0.5, 0.5, 9.8), gyro=(0.0, 0.0, 0.05))),
        ("imu_spike", 60.03, lambda s: replace(s, accel=(300.0, 0.0, 9.8))),
        ("imu_saturated", 60.1, lambda s: replace(s, accel=(*s.accel[:2], 19.6), saturated=True)),
    ],
)
def test_a_misbehaving_imu_is_counted(reason, to_s, change):
    assert honest(change_imu(trial(), 60.0, to_s, change)).journal.counts[f"estimator.refused.{reason}"]


def sharpest_turn_s(given):
    truth = given.reference
    turning = np.abs(np.diff(np.unwrap(truth["heading_deg"], period=360), 2)) * (truth["time_s"][2:] > T + 40)
    return truth["time_s"][turning[truth["time_s"][2:] < T + 90].argmax()] - T


def test_a_turn_missed_in_an_imu_gap_with_no_fixes_is_owned_up_to_and_mended():
    at_s = sharpest_turn_s(given := trial(CarModel(imu=ImuModel(mount_deg=(0.0, 12.0, 0.0)))))
    given = keep(given, lambda s: not at_s - 0.5 < s.time_s - T < at_s + (20 if type(s) is Fix else 1.5))
    outcome = given.run()
    errors = pose_errors(outcome.poses, given.reference, T + at_s + 2)
    assert np.abs(errors.error["heading"]).max() > 15 and worst_z(given, at_s + 2) < 4
    assert not outcome.poses["heading_known"][np.searchsorted(outcome.poses["time_s"], T + at_s + 10)]
    assert outcome.journal.counts["estimator.reset.heading_lost"] == 1
    assert np.abs(errors.error["heading"][errors.time_s > T + at_s + 24]).max() < 5


def test_an_imu_gap_at_a_standstill_costs_little_heading():
    given = trial(CarModel(gnss=GnssModel(heading_sd_deg=0.4)), seconds=150.0, parked_s=200.0)
    given = keep(given, lambda s: s.time_s < T + 20 or (type(s) is ImuSample and T + 22 < s.time_s < T + 30))
    poses = given.run().poses
    assert poses["heading_known"][-1] and poses["sd_heading_deg"][-1] < 5


def test_a_stated_sigma_that_changes_makes_the_filter_no_surer():
    def least_sd_m(at_times_m):
        def restless(fix):
            sd = at_times_m if (fix.time_s - T) % 60 > 30 else 1.0
            return replace(fix, sd_east_m=sd, sd_north_m=sd, sd_up_m=2 * sd)

        return change_fixes(trial(), restless).run().poses["sd_east_m"].min()

    assert least_sd_m(1.4) > 0.9 * least_sd_m(1.0)


def test_a_sigma_that_falls_is_followed_all_the_way():
    def settling(fix):
        return replace(fix, sd_east_m=(sd := 4.0 if fix.time_s < T + 40 else 1.0), sd_north_m=sd)

    assert change_fixes(trial(seconds=200.0), settling).run().poses["sd_east_m"][-1] < 1.1


def test_a_burst_of_refused_fixes_leaves_the_filter_no_surer():
    given = change_fixes(trial(), lambda fix: replace(fix, lat=fix.lat + 2e-6) if 60 < fix.time_s - T < 62.5 else fix)
    spoilt, plain = given.run().poses, trial().run().poses
    assert spoilt["sd_east_m"][-3000:].min() > 0.95 * plain["sd_east_m"][-3000:].min()


def test_a_lesser_spike_of_the_gyro_does_not_turn_the_car():
    given = keep(trial(), lambda s: type(s) is not Fix or s.time_s < T + 59)
    spoilt = change_imu(given, 60.0, 60.02, lambda s: replace(s, gyro=(*s.gyro[:2], 3.0))).run()
    assert spoilt.journal.counts["estimator.refused.imu_spike"] == 1
    at = np.searchsorted(spoilt.poses["time_s"], T + 62)
    assert spoilt.poses["heading_deg"][at] == pytest.approx(given.run().poses["heading_deg"][at], abs=0.2)


@pytest.mark.parametrize(
    ("share", "at_s", "for_s"), [(1.0, 46.2, 1.5), (1.0, 60.0, 1.5), (0.3, 43.5, 5), (0.3, 65.1, 5)]
)
def test_an_imu_that_babbles_with_no_fixes_is_no_worse_than_one_that_is_silent(share, at_s, for_s):
    dice = np.random.default_rng(1)

    def babble(sample):
        nonsense = replace(sample, accel=tuple(dice.uniform(-30, 30, 3)), gyro=tuple(dice.uniform(-3, 3, 3)))
        return nonsense if dice.random() < share else sample

    given = keep(trial(), lambda s: s.time_s - T < at_s + 14 and not (type(s) is Fix and -1 < s.time_s - T - at_s < 10))
    assert worst_z(change_imu(given, at_s, at_s + for_s, babble), at_s) < 3.5


def test_an_imu_that_a_gateway_sends_ten_times_has_its_noise_found():
    given, held = trial(seconds=60.0), {}

    def resent(sample):
        first = held.setdefault(int(sample.time_s * 10), sample)
        return replace(first, time_s=sample.time_s)

    plain, spoilt = (each.run().estimator.health() for each in (given, change_imu(given, 0, 60, resent)))
    assert spoilt["gyro_noise_deg_sqrt_s"][2] > 2.5 * plain["gyro_noise_deg_sqrt_s"][2]  # √10 for white noise


def test_sudden_cobbles_are_soon_taken_for_what_they_are():
    dice = np.random.default_rng(1)

    def shaken(sample):
        return replace(sample, accel=tuple(dice.normal(sample.accel, 4)), gyro=tuple(dice.normal(sample.gyro, 0.1)))

    assert honest(change_imu(trial(), 60.0, 90.0, shaken)).journal.counts["estimator.refused.imu_spike"] < 30


def test_a_first_sample_of_nonsense_does_not_hold_up_the_start():
    given = keep(trial(parked_s=0.0), lambda s: type(s) is not ImuSample or s.time_s >= T + 1)
    outcome = honest(change_imu(given, 1.0, 1.011, lambda s: replace(s, accel=(300.0, -200.0, 100.0))))
    assert outcome.journal.counts["estimator.started"] == 1


@pytest.mark.parametrize("has_course", [True, False])
def test_a_start_among_leaping_fixes_takes_no_leap_for_a_velocity(has_course):
    def leaping(fix):
        return replace(fix, lat=fix.lat + 3e-6 * (-1) ** int(fix.time_s)) if fix.time_s < T + 6 else fix

    given = change_fixes(trial(CarModel(gnss=GnssModel(rate_hz=1.0, has_course=has_course)), parked_s=0.0), leaping)
    poses = honest(given).poses
    known_s = poses["time_s"][poses["heading_known"] == 1]
    assert T + 6 < known_s[0] < T + 10


def test_fixes_700_m_off_that_agree_with_each_other_are_not_believed():
    def off(fix):
        return replace(fix, lat=fix.lat + 1.1e-4) if 60 < fix.time_s - T < 84 else fix

    assert honest(change_fixes(trial(), off), most_m=5.0).journal.counts["estimator.refused.position"] > 200


def test_a_filter_that_went_wrong_behind_far_fixes_takes_the_true_ones_back():
    given = change_fixes(trial(), lambda fix: replace(fix, lat=fix.lat + 3e-5) if 60 < fix.time_s - T < 63 else fix)
    given = change_imu(given, 60.5, 61.5, lambda s: replace(s, gyro=(*s.gyro[:2], s.gyro[2] + 0.6)))
    errors = pose_errors(given.run().poses, given.reference, T + 75)
    assert np.hypot(errors.error["east"], errors.error["north"]).max() < 10


def test_millimetre_sigmas_do_not_lock_the_gate():
    def cocksure(fix):
        lat = fix.lat + 3e-7 * (fix.time_s > T + 60)
        return replace(fix, lat=lat, quality=FixQuality.RTK_FIXED, sd_east_m=1e-3, sd_north_m=1e-3, sd_up_m=1e-3)

    given = change_fixes(trial(CarModel(gnss=GnssModel(grades=(Grade.RTK_FIXED,)))), cocksure)
    outcome = given.run()
    assert pose_errors(outcome.poses, given.reference, T + 70).error["north"] == pytest.approx(1.91, abs=0.3)
    assert outcome.journal.counts["estimator.reset.position"] == 1


def test_a_covariance_that_goes_nan_resets_the_filter():
    given, journal, after = trial(parked_s=0.0), Journal(), []
    estimator = make_estimator(given.setup.settings, given.spec, None, journal)
    for index, (_, sample) in enumerate(given.arrivals[:4000]):
        if index == 2000:
            navigator = estimator._navigator
            navigator.state.P[0, 20] = navigator.state.P[20, 0] = math.nan
            navigator.history.checkpoints[:, FilterState.span("P")] = math.nan
        if type(sample) is not ImuSample:
            estimator.observe(sample)
        elif pose := estimator.advance(sample):
            after.append(pose)
    assert journal.counts["estimator.reset.not_finite"] == 1
    assert all(np.isfinite(pose.data).all() for pose in after) and after[-1].local()["sd_heading_deg"] < 3


def test_a_calibration_speeds_the_next_start_and_a_moved_sensor_is_noticed():
    calibration = trial().run().estimator.calibration()
    given = trial(seconds=20.0)
    assert given.run(calibration=calibration).poses["sd_pitch_deg"][-1] < 0.75 * given.run().poses["sd_pitch_deg"][-1]
    moved = trial(CarModel(imu=ImuModel(mount_deg=(0.0, -2.0, -9.0)))).run(calibration=calibration)
    assert learned(moved, "mount_yaw_deg") == pytest.approx(-9, abs=1)


def test_a_dispute_or_a_restart_keeps_the_last_good_calibration():
    stored = trial(seconds=90.0).run().estimator.calibration()
    before = keep(trial(), lambda s: s.time_s < T + 110).run(calibration=stored).estimator.calibration()

    def leaping(fix):
        return replace(fix, lat=fix.lat + 3e-6) if fix.time_s > T + 118 else fix

    turned = change_imu(trial(), 110.0, 111.5, lambda s: replace(s, gyro=(*s.gyro[:2], s.gyro[2] + 1.0)))
    for given, counter in ((change_fixes(trial(), leaping), "refused.position"), (turned, "reset.mounting")):
        outcome = given.run(calibration=stored)
        kept = outcome.estimator.calibration()
        assert outcome.journal.counts[f"estimator.{counter}"] and kept != stored
        assert kept["mount_yaw_deg"].sd[0] < 1.1 * before["mount_yaw_deg"].sd[0]
        assert kept["mount_yaw_deg"].value == pytest.approx(before["mount_yaw_deg"].value, abs=0.5)


def test_rocking_on_a_straight_is_no_news_of_the_dive():
    """The car whose pitch was six sigmas off whenever it braked."""
    drive = simulated_convoy(7084, 65.0)[1]
    given = read_trial(drive.setup, drive.events, drive.truth)
    given = replace(given, scored_from_s=drive.truth["time_s"][0] + 10)
    assert np.abs(table.errors_of(given).z("pitch")).max() < 4


def test_the_paper_s_filter_follows_the_road_but_is_overconfident():
    figures = table.figures(table.errors_of(trial(), "paper"))
    assert figures[1] < 3 and figures[4] > 1.5 * table.figures(table.errors_of(trial()))[4]


def test_z_pooled_over_varied_drives():
    """`v2x-onboard evaluate` takes 60 drives; so few leave a wider band."""
    pooled = table.pooled_z([table.errors_of(table.simulated_trial(seed)) for seed in range(200, 210)])
    assert all(0.6 < z < 1.4 for z in pooled.values()), pooled


def with_time_step(at_s, by_s, north_m=0.0):
    """The receiver's time steps, and its fixes may move too. Also returns the poses from then on."""
    given = trial(seconds=60.0)

    def later(sample):
        moved = {"lat": sample.lat + north_m / 6.36e6} if type(sample) is Fix else {}
        return replace(sample, time_s=sample.time_s + by_s, **moved)

    before = [(t, sample) for t, sample in given.arrivals if t < T + at_s]
    after = [(t + by_s, later(sample)) for t, sample in given.arrivals[len(before) :]]
    step = T + at_s + by_s, ClockStep(T + at_s + by_s, by_s, of_receiver=True)
    stepped, already = (replace(given, arrivals=each).run() for each in ([*before, step, *after], before))
    return {name: values[len(already.poses["time_s"]) :] for name, values in stepped.poses.items()}


@pytest.mark.parametrize("by_s", [-18.0, -1.0, 3600.0, 1024 * 7 * 86400.0])
def test_the_filter_runs_on_through_a_step_of_the_receiver_s_time_by_whole_seconds(by_s):
    stepped, plain = with_time_step(40.0, by_s), trial(seconds=60.0).run().poses
    last = slice(-len(stepped["time_s"]), None)
    assert len(stepped["time_s"]) > 1950 and stepped["heading_known"].all()
    assert stepped["time_s"] - by_s == pytest.approx(plain["time_s"][last], abs=1e-3, rel=0)
    assert stepped["lat_deg"] == pytest.approx(plain["lat_deg"][last], abs=1e-6, rel=0)


def test_a_step_of_time_that_lands_elsewhere_starts_the_filter_again():
    """As when a bench plays its recording in a loop."""
    stepped, plain = with_time_step(40.0, -40.0, north_m=500.0), trial(seconds=60.0).run().poses
    assert (stepped["lat_deg"][-1500] - plain["lat_deg"][-1500]) * 111e3 == pytest.approx(500, abs=10)
