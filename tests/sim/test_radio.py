"""The simulated radio, against link budgets worked out by hand."""

import math

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.beam.antennas.codebook import parse_codebook
from onboard.beam.command import BeamCommand, LinkState, Probe
from onboard.beam.settings import BeamSettings
from onboard.scoring.pattern import array_gain_db, listed_arrays
from onboard.sim.planar_array import Design, Panel, codebook_text
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import Knock, Obstacle, RadioModel
from onboard.sim.radio.station import Station
from onboard.support.errors import UsageError

START_S, M_PER_DEG = 1.75e9, 110_574.3  # of latitude, at the equator
SETTINGS = BeamSettings(feedback="probes", min_width_deg=5.0)
EXACT = RadioModel(reading_sd_db=0, reading_step_db=0, readings_lost=0, hearing_db=-200).perfect()
# Free space at 28 GHz takes 61.39 dB at 1 m and 93.43 dB at 40 m. A beam of 10 by 10 deg has 4 / 0.17453², 21.18 dB.
ALIGNED_DB = 0 + 2 * 21.18 - 93.43 + 81


def northward(ahead_m, duration_s=10.0, east_m=0.0):
    time_s = np.arange(0, duration_s, 0.1)
    level = dict.fromkeys(("height_m", "roll_deg", "pitch_deg", "heading_deg"), 0 * time_s)
    place = {"lat_deg": (ahead_m + 10 * time_s) / M_PER_DEG, "lon_deg": 0 * time_s + east_m / 111_319.5}
    return {"time_s": START_S + time_s, **place, **level}


def pair(duration_s=10.0, settings=SETTINGS, codebook=None, base=EXACT, more=(), **changes):
    """`front` drives 40 m ahead of `rear`."""
    cars = [Station(name, northward(m, duration_s), settings, codebook) for name, m in (("front", 40), ("rear", 0))]
    return SimulatedRadio([*cars, *more], msgspec.structs.replace(base, **changes))


def send(radio, name, at_s, azimuth_deg=None, elevation_deg=0.0, power_dbm=0.0, width_deg=10.0, peer=None, **more):
    peer = peer or ("rear" if name == "front" else "front")
    azimuth_deg = 180.0 * (name == "front") if azimuth_deg is None else azimuth_deg
    time_s, angles = START_S + at_s, (azimuth_deg, elevation_deg, width_deg, width_deg)
    command = BeamCommand(time_s, peer, LinkState.TRACKING, *angles, power_dbm, time_s + 0.05, **more)
    return radio.command(name, time_s, command)


def heard(radio, at_s=1.0, *angles, front_deg=180.0, **more):
    """By `rear`."""
    send(radio, "front", at_s, front_deg, **more)
    return send(radio, "rear", at_s, *angles, **more)


def test_a_gaussian_beam_loses_3_db_at_half_its_width_and_ends_on_its_floor():
    probes = Probe(5, 0, 10, 10), Probe(-5, 5, 10, 10), Probe(90, 0, 10, 10), Probe(0, 0, 20, 10), Probe(0, 0, 1, 1)
    reading = heard(pair(), probes=probes).reading
    assert (reading.peer, reading.command_s) == ("front", START_S + 1)
    assert (reading.time_s - START_S, reading.snr_db) == pytest.approx((1.008, ALIGNED_DB), abs=0.02)
    assert np.subtract(reading.probes_db, reading.snr_db) == pytest.approx([-3.01, -6.02, -22, -3.01, 6.02], abs=0.02)


@pytest.mark.parametrize("feedback", ["none", "snr"])
def test_only_a_radio_that_can_probe_answers_probes(feedback):
    reading = heard(pair(settings=BeamSettings(feedback=feedback)), probes=(Probe(5, 0, 10, 10),)).reading
    assert reading.probes_db == () and reading.snr_db == pytest.approx(ALIGNED_DB, abs=0.02)


def test_a_peer_that_is_silent_expired_or_off_is_not_heard():
    radio = pair()
    assert send(radio, "rear", 1.0).reading.snr_db is None
    assert heard(radio, 2.0).reading.snr_db > 0 and send(radio, "rear", 2.04).reading.snr_db > 0
    assert send(radio, "rear", 2.06).true_snr_db == -math.inf
    heard(radio, 3.0)
    assert radio.command("front", START_S + 3, BeamCommand(START_S + 3, "rear", LinkState.OFF)) is None
    assert send(radio, "rear", 3.01).reading.snr_db is None
    assert send(radio, "rear", 4.0, peer="stranger") is None and heard(radio, 11.0) is None


def test_a_knock_turns_one_antenna_the_way_that_it_says_from_its_time_on():
    """Turned left and up, an antenna finds a peer that is dead ahead to its right and below."""
    radio = pair(knocks=(Knock(2.0, "rear", (0.0, 3.0, 4.0)),))
    assert heard(radio, 1.9).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)
    assert heard(radio, 2.1).true_snr_db == pytest.approx(ALIGNED_DB - 3.01, abs=0.02)
    assert heard(radio, 2.2, -4.0, -3.0).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)
    assert radio.true_mounts_deg("rear") == {"antenna_mount_deg": (0, 3, 4)}
    assert (
        radio.true_mounts_deg("rear", START_S + 1) == radio.true_mounts_deg("front") == {"antenna_mount_deg": (0,) * 3}
    )


def test_rolled_right_side_down_an_antenna_finds_a_peer_on_its_left_below():
    cars = [Station("front", northward(0, east_m=-40), SETTINGS), Station("rear", northward(0), SETTINGS)]
    radio = SimulatedRadio(cars, msgspec.structs.replace(EXACT, knocks=(Knock(0, "rear", (5.0, 0.0, 0.0)),)))
    assert heard(radio, 1.0, 90.0, -5.0, front_deg=-90.0).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)


def test_the_wall_gives_a_second_ray_that_an_obstacle_does_not_touch():
    """The image lies 15 m aside: 20.56 deg off, and 42.72 m away, which costs 0.57 dB."""
    radio = pair(wall_m=7.5, obstacles=(Obstacle(2.0, 2.0, 30.0),))
    for at_s, direct_db in ((1.0, 0), (2.075, -15), (3.0, -30), (4.1, 0)):
        assert heard(radio, at_s, width_deg=5).true_snr_db - 12.04 == pytest.approx(ALIGNED_DB + direct_db, abs=0.1)
        by_wall = heard(radio, at_s, 20.56, front_deg=180 - 20.56).true_snr_db
        assert by_wall == pytest.approx(ALIGNED_DB - 9.57, abs=0.03)
        assert send(radio, "front", at_s, 180 - 20.56).true_snr_db == pytest.approx(by_wall, abs=1e-6)


def test_gain_errors_count_at_both_ends_and_a_noisy_receiver_at_its_own():
    radio = pair(gain_error_db=-1.5, extra_noise_db=(("rear", 4.0),))
    assert heard(radio).true_snr_db == pytest.approx(ALIGNED_DB - 7, abs=0.02)
    assert send(radio, "front", 1.0).true_snr_db == pytest.approx(ALIGNED_DB - 3, abs=0.02)


def test_a_car_between_takes_its_toll_and_interferes():
    """From half the range it arrives 6.02 dB stronger than the peer would, and the peer loses 12 dB."""
    radio = pair(more=[Station("middle", northward(20), SETTINGS)])
    assert heard(radio).true_snr_db == pytest.approx(ALIGNED_DB - 12, abs=0.02)
    send(radio, "middle", 1.0, 180.0, peer="rear")
    assert heard(radio).true_snr_db == pytest.approx(-18.02, abs=0.02)


@pytest.fixture(scope="module")
def panels():
    book = codebook_text(Design(8, 4, (Panel(0.0, (2.0, 0.0, 0.0)), Panel(180.0, (-3.0, 0.0, 0.0))), 15.0, masks=False))
    ahead = {b.panel: b.beam_index for b in parse_codebook(book) if b.azimuth_deg % 180 == 0 == b.elevation_deg}
    return book, ahead


@given(st.floats(-100, 100), st.integers(0, 14))
def test_an_array_has_its_true_pattern_at_its_own_place(panels, yaw_deg, index):
    """The panels are 35 m apart, where free space takes 92.27 dB. 32 elements give 32π, 20.02 dB."""
    book, ahead = panels
    radio = pair(2.0, codebook=book, knocks=(Knock(0, "rear", (0.0, 0.0, yaw_deg), 0),))
    send(radio, "front", 1.0, panel=1, beam_index=ahead[1])
    gain_db = send(radio, "rear", 1.0, panel=0, beam_index=index).true_snr_db - (20.02 - 92.27 + 81)
    expected_db = array_gain_db(listed_arrays(book)[0, index], -yaw_deg, 0.0)
    assert 10 ** (gain_db / 20) == pytest.approx(10 ** (expected_db / 20), rel=0.003, abs=0.003)
    assert radio.true_mounts_deg("rear") == {"panel_0_mount_deg": (0, 0, yaw_deg), "panel_1_mount_deg": (0, 0, 0)}


def test_the_limit_of_a_codebook_takes_its_best_beams(panels):
    limit_dbm = pair(codebook=panels[0]).truth("front", "rear", START_S).limit_dbm
    assert limit_dbm == pytest.approx(2.2 - 81 + 92.27 - 2 * 20.02, abs=0.02)


def test_readings_are_noisy_stepped_cut_off_and_sometimes_lost():
    radio = pair(reading_sd_db=0.9, reading_step_db=0.5, readings_lost=0.1, hearing_db=-7.0)
    probes = (Probe(0, 0, 10, 10 * 10**1.0),)  # 10 dB weaker, and so just at the limit of hearing
    answers = [heard(radio, k / 500, power_dbm=3 - ALIGNED_DB, probes=probes) for k in range(1, 4001)]
    readings = [answer.reading for answer in answers if answer.reading]
    levels = np.array([reading.snr_db for reading in readings])
    assert len(readings) == pytest.approx(3600, abs=60) and not (levels % 0.5).any()
    assert (levels.mean(), levels.std()) == pytest.approx((3, math.sqrt(0.9**2 + 0.5**2 / 12)), abs=0.05)
    assert np.mean([reading.probes_db == (None,) for reading in readings]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "sd_db", "lag_s"), [({"shadowing_db": 3.0}, 3, 2.0), ({"fading_db": 0.6}, 0.6, 0.02)]
)
def test_shadowing_lasts_20_m_and_fading_20_ms(changes, sd_db, lag_s):
    radio = pair(1000 * lag_s + 1, **changes)
    levels = np.array([heard(radio, k * lag_s).true_snr_db for k in range(1, 1000)])
    assert levels.std() == pytest.approx(sd_db, rel=0.1)
    assert np.corrcoef(levels[1:], levels[:-1])[0, 1] == pytest.approx(1 / math.e, abs=0.09)


def test_random_obstacles_come_at_their_rate_and_a_seed_repeats():
    assert len(pair(600.0, obstacles_per_min=20.0).world.obstacles) == pytest.approx(200, abs=40)
    levels = [heard(pair(base=RadioModel(seed=seed, readings_lost=0))) for seed in (1, 1, 2)]
    assert levels[0] == levels[1] != levels[2]


def test_the_judge_counts_misses_silence_warnings_and_milliwatts():
    """Of the 10 s from 1 s on, `front` misses for 0.5 s unawares and 0.3 s with a warning, and is silent for 1 s."""
    radio = pair(12.1)
    for k in range(1200):
        send(radio, "rear", k / 100, probes=(Probe(0, 0, 10, 10),) * 2)
        if not 796 <= k < 900:
            miss_deg = 90 if 200 <= k < 250 or 300 <= k < 330 else None
            send(radio, "front", k / 100, miss_deg, 0.0, -10.0 - 10 * (k < 600), limit="eirp" * (300 <= k < 400))
    judged = radio.judge("front", "rear", START_S + 1)
    assert (judged.outage, judged.unwarned_outage) == pytest.approx((0.18, 0.15), abs=0.002)
    assert (judged.longest_outage_s, judged.peak_power_dbm) == pytest.approx((1.0, -10), abs=0.01)
    assert judged.mean_power_mw == pytest.approx((5 * 0.01 + 4 * 0.1) / 9, rel=0.005)
    assert judged.above_limit_db == pytest.approx(-13.01 - (2.2 - ALIGNED_DB - 12.04), abs=0.05)
    back = radio.judge("rear", "front", START_S + 1)
    assert (back.outage, back.probes_per_s, judged.probes_per_s) == pytest.approx((0.1, 200, 0), rel=0.01)


def test_a_link_that_never_had_a_command_is_all_outage():
    figures = pair().judge("front", "rear", START_S).figures()
    assert (figures["outage"], figures["mean_power_mw"], figures["peak_power_dbm"]) == (1, None, None)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"readings_lost": 2.0}, "readings_lost is 2. Give a share"),
        ({"fading_s": 0.0}, "above 0"),
        ({"wall_m": math.nan}, "finite"),
        ({"knocks": (Knock(0, "reer", (0, 0, 1)),)}, 'Did you mean "rear"'),
        ({"knocks": (Knock(0, "rear", (0, 0, 1), 3),)}, "panel 3"),
    ],
)
def test_a_bad_model_is_refused(changes, words):
    with pytest.raises(UsageError, match=words):
        SimulatedRadio([Station(name, northward(0)) for name in ("front", "rear")], RadioModel(**changes))


def test_a_beam_that_the_codebook_lacks_is_refused(panels):
    with pytest.raises(UsageError, match="beam 999 of panel 0"):
        send(pair(codebook=panels[0]), "rear", 1.0, panel=0, beam_index=999)
