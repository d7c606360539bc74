"""Time as a live node meets it: with no looking ahead."""

import math
from pathlib import Path

import numpy as np
import pytest

from onboard.check.session import check_live
from onboard.config.load import parse_settings
from onboard.config.setup import Setup
from onboard.core.events import NmeaBytes, Tick
from onboard.core.samples import ClockStep, Fix
from onboard.sensors.cadence import Cadence
from onboard.sensors.diagnosis import imu_fault
from tests.making import DAY_S, IMU_DBC, IMU_TOML, frame, nmea, rmc, sensors

TRUE_S = np.arange(3000) / 100 + 0.003
EDGES_S = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.2, 400))


def instants(arrivals_s):
    cadence = Cadence()
    return np.array([cadence.instant(time_s) for time_s in arrivals_s.tolist()])


@pytest.mark.parametrize(
    "arrivals_s",
    [
        np.ceil(TRUE_S / 0.1) * 0.1,
        np.ceil(TRUE_S / 0.045) * 0.045,
        np.ceil(TRUE_S / 0.7) * 0.7,
        np.ceil(TRUE_S / 0.1) * 0.1 + TRUE_S % 0.1 * 0.4,
        EDGES_S[np.searchsorted(EDGES_S, TRUE_S)],
        np.maximum(TRUE_S, TRUE_S // 2 * 2 + 0.15),
    ],
    ids=["100 ms", "45 ms", "700 ms", "over a slow line", "irregular", "stalls"],
)
def test_samples_that_come_in_bursts_get_their_instants(arrivals_s):
    found_s = instants(arrivals_s)
    assert np.abs(found_s - TRUE_S)[500:].max() < 0.016 and all(found_s <= arrivals_s)


def test_a_steady_sensor_keeps_its_stamps_through_jitter_and_holes():
    arrivals_s = (TRUE_S + np.random.default_rng(1).uniform(0, 0.008, len(TRUE_S)))[TRUE_S % 7 < 6.7]
    assert all(instants(arrivals_s) == arrivals_s)


def test_after_a_hole_among_bursts_the_instants_are_right_again():
    true_s = TRUE_S[(TRUE_S < 10) | (TRUE_S > 11.5)]
    assert np.abs(instants(np.ceil(true_s * 10) / 10) - true_s)[200:].max() < 0.016


def test_a_snapshot_in_mid_burst_goes_on_alike():
    arrivals_s = EDGES_S[np.searchsorted(EDGES_S, TRUE_S)].tolist()
    whole, resumed = Cadence(), Cadence()
    for time_s in arrivals_s[:1234]:
        whole.instant(time_s)
    resumed.restore(whole.snapshot())
    assert [*map(resumed.instant, arrivals_s[1234:])] == [*map(whole.instant, arrivals_s[1234:])]


@pytest.mark.parametrize(("period_s", "is_fault"), [(0.1, False), (0.4, True)])
def test_bursts_are_told_of_and_long_ones_are_a_fault(period_s, is_fault):
    frames = [frame(math.ceil(t / period_s) * period_s, k, 0, 0, 981) for t in TRUE_S[:480] for k in (1, 2)]
    made = sensors()
    for each in frames:
        made.frame(each)
    assert [notice.topic for notice in made.journal.notices] == ["can.bursts"]
    assert ("bursts" in (imu_fault(made) or "")) == is_fault
    setup = Setup(parse_settings(IMU_TOML, "", Path()), "", (("imu.dbc", IMU_DBC),))
    findings = check_live(setup, frames)
    assert any("bursts" in fault for fault in findings.faults) == is_fault
    assert ("imu", f"480 samples at 100 Hz, in bursts {period_s} s apart") in findings.facts


def test_stamps_older_than_the_timer_s_tick_say_how_long_to_wait_for_the_imu():
    made = sensors()
    for k, time_s in enumerate(TRUE_S[:200].tolist()):
        if not k % 20:
            made.tick(Tick(time_s + 0.2))
        made.frame(frame(time_s, 1, 0, 0, 981))
        assert made.frame(frame(time_s, 2, 0, 0, 0))[0].time_s == pytest.approx(time_s, abs=1e-3)
    assert made.cadence.held_s == pytest.approx(0.2)


def heard(hz, arrival=lambda t: t, said=lambda t: t):
    """The clock's steps, and the most that a fix which is passed on is out of time by the clock, from 5 s on."""
    made, steps, late_s = sensors(clock=False), [], 0.0
    for k in range(25 * hz):
        body = rmc(f"1200{20 + said(k / hz):06.3f}").replace("4807.038", f"4807.{k:03}")
        for sample in made.nmea(NmeaBytes(arrival(k / hz), nmea(body))):
            if type(sample) is ClockStep:
                steps.append((round(sample.by_s, 2), sample.of_receiver))
            elif type(sample) is Fix and k > 5 * hz:
                late_s = max(late_s, abs(made.clock.now(k / hz) - 0.1 - sample.time_s))
    assert made.last_fix.time_s == pytest.approx(DAY_S + 43220 + said(k / hz), abs=1e-3)
    return steps, late_s


@pytest.mark.parametrize(
    ("hz", "by_s"), [(10, -3), (10, -1), (10, -0.5), (10, 0.5), (10, 2), (1, -2), (1, -18), (1, 1)]
)
def test_no_fix_is_used_across_a_step_of_the_receiver_s_time(hz, by_s):
    steps, late_s = heard(hz, said=lambda t: t + by_s * (t >= 10))
    assert steps == [(by_s, True)] and late_s < 1e-3


@pytest.mark.parametrize(
    "arrival", [lambda t: 11.0 if 10 <= t < 11 else t, lambda t: 14 + (t - 10) / 3 if 10 <= t < 16 else t]
)
def test_a_backlog_of_fixes_is_no_step(arrival):
    assert heard(10, arrival) == ([], pytest.approx(0, abs=1e-3))


def test_one_fix_undoes_a_step_of_the_receiver_s_time():
    made, steps = sensors(clock=False), []
    for k in range(20):
        body = rmc(f"12{10 * (8 <= k < 14):02}{20 + k:06.3f}").replace("4807.038", f"4807.{k:03}")
        steps += [(k, round(each.by_s)) for each in made.nmea(NmeaBytes(k, nmea(body))) if type(each) is ClockStep]
    assert steps == [(10, 600), (14, -600)]
