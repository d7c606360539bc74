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
from onboard.scoring.traffic import pooled_traffic
from onboard.sim.planar_array import Design, Panel, codebook_text
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.couplings import couplings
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


def standing(north_m, east_m=0.0, height_m=0.0, heading_deg=0.0):
    track = northward(0)
    place = {"lat_deg": north_m / M_PER_DEG, "lon_deg": east_m / 111_319.5, "height_m": height_m}
    return track | {name: np.full(100, value) for name, value in (place | {"heading_deg": heading_deg}).items()}


@pytest.mark.parametrize(
    ("between", "roadside", "loss_db"),
    [
        (standing(20, 0.8), False, 12),
        (standing(20, 1.2), False, 6),  # halfway through the edge of its body
        (standing(20, 2.0), False, 0),
        (standing(20, 2.0, heading_deg=90), False, 12),  # It crosses, and its tail is in the way.
        (standing(20, 3.0, heading_deg=90), False, 0),
        (standing(41), False, 0),
        (standing(20), True, 0),
    ],
)
def test_a_car_is_in_the_way_by_its_width_and_its_length(between, roadside, loss_db):
    ends = [Station("front", standing(40), SETTINGS), Station("rear", standing(0), SETTINGS)]
    radio = SimulatedRadio([*ends, Station("other", between, roadside=roadside)], EXACT)
    assert heard(radio).true_snr_db == pytest.approx(ALIGNED_DB - loss_db, abs=0.03)


@pytest.mark.parametrize(("other_m", "loss_db"), [(20, 0), (5, 12)])
def test_a_mast_sees_over_a_car_unless_that_is_close_to_its_peer(other_m, loss_db):
    """From 6 m up and 40 m off, the ray falls by 8.53 deg. It is 0.10 dB longer, and 3 m and 0.75 m high at the two."""
    places = {"front": standing(40, height_m=6), "rear": standing(0), "other": standing(other_m)}
    radio = SimulatedRadio([Station(name, place, SETTINGS) for name, place in places.items()], EXACT)
    send(radio, "front", 1.0, 180.0, -8.53)
    assert send(radio, "rear", 1.0, 0.0, 8.53).true_snr_db == pytest.approx(ALIGNED_DB - 0.10 - loss_db, abs=0.02)


@pytest.mark.parametrize(
    ("ours", "theirs", "disturbs"), [(1, 1, True), (1, 2, False), (0, None, True), (None, 3, True)]
)
def test_only_a_sender_on_the_same_channel_disturbs(ours, theirs, disturbs):
    """It aims at our back from 40 m, so it arrives 22 dB under the peer: 7.93 dB over the noise, which rises 8.58."""
    radio = pair(more=[Station("behind", northward(-40), SETTINGS)])
    assert heard(radio, channel=ours).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)
    send(radio, "behind", 1.0, 0.0, peer="front", channel=theirs)
    assert send(radio, "rear", 1.0, channel=ours).true_snr_db == pytest.approx(ALIGNED_DB - 8.58 * disturbs, abs=0.02)
    radio.command("behind", START_S + 1, BeamCommand(START_S + 1, "front", LinkState.OFF))
    assert send(radio, "rear", 1.0, channel=ours).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)


def test_two_ends_on_different_channels_have_no_link():
    radio = pair()
    send(radio, "front", 1.0, channel=2)
    assert send(radio, "rear", 1.0, channel=1).true_snr_db == -math.inf
    assert send(radio, "rear", 1.0, channel=2).true_snr_db == pytest.approx(ALIGNED_DB, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_hears_what_a_plain_sum_over_all_senders_gives(seed):
    """Six cars on a plain, with beams, powers and channels at random. The sum here is in dB and on a flat Earth."""
    rng, names = np.random.default_rng(seed), "abcdef"
    places = dict(zip(names, rng.uniform(-60, 60, (6, 2)), strict=True))
    stations = [Station(name, standing(*place), SETTINGS, roadside=True) for name, place in places.items()]
    radio, sent = SimulatedRadio(stations, EXACT), {}

    def bearing_deg(car, other):
        north_m, east_m = places[other] - places[car]
        return -math.degrees(math.atan2(east_m, north_m))

    def level(listening, sending):
        total_db = (
            sent[sending]["power_dbm"]
            + 81
            - 61.39
            - 20 * math.log10(math.dist(places[listening[0]], places[sending[0]]))
        )
        for end, other in ((listening, sending), (sending, listening)):
            width_deg = sent[end]["width_deg"]
            off = math.remainder(sent[end]["azimuth_deg"] - bearing_deg(end[0], other[0]), 360) / width_deg
            total_db += 10 * math.log10(4 / math.radians(width_deg) ** 2) + max(-12.04 * off**2, -22)
        return 10 ** (total_db / 10)

    for link in ("ab", "ac", "bc", "cd", "de", "ef", "fa"):
        channel = int(rng.integers(2))
        for end in (link, link[::-1]):
            shape = {"azimuth_deg": bearing_deg(*end) + rng.normal(0, 5), "width_deg": rng.uniform(10, 60)}
            sent[end] = shape | {"power_dbm": rng.uniform(-10, 20), "channel": channel}
            send(radio, end[0], 1.0, peer=end[1], **sent[end])
    expected_db = []
    for end, ours in sorted(sent.items()):
        others = [other for other in sent if other[0] not in end and sent[other]["channel"] == ours["channel"]]
        expected_db.append(10 * math.log10(level(end, end[::-1]) / (1 + sum(level(end, other) for other in others))))
        assert send(radio, end[0], 1.0, peer=end[1], **ours).true_snr_db == pytest.approx(expected_db[-1], abs=0.02)
    matrix_db = 10 * np.log10(couplings(radio.world, START_S + 1).levels())
    assert sorted(matrix_db) == pytest.approx(sorted(expected_db), abs=0.02)


MEASURED = """# codebook version 2
panel,beam_index,azimuth_deg,elevation_deg,width_az_deg,width_el_deg,gain_db,side_lobes_db_at_90,side_lobes_db_at_30,\
pattern_db_at_-10,pattern_db_at_0,pattern_db_at_10,pattern_db_at_20,pattern_db_at_175,pattern_db_at_-175
0,0,0,0,12,20,20,-15,-17,-9,0,-8,-4,-30,-34
0,1,180,0,10,10,21.18,,,,,,,,
"""


@pytest.mark.parametrize(
    ("azimuth_deg", "below_deg", "gain_db"),
    [
        *[(0, 0, 20), (-5, 0, 15.5), (15, 0, 14), (19.9, 0, 15.96)],  # between measured angles
        *[(180, 0, -12), (-177.5, 0, -13)],  # and across the back, under the model's floor
        *[(20.1, 0, 3), (76, 0, 5), (104, 0, 5)],  # the sectors' own levels
        *[(-11, 0, 9.88), (74, 0, -2), (-90, 0, -2)],  # the Gaussian over the model's floor
        *[(0, 10, 16.99), (0, 60, -2)],  # In elevation it is the Gaussian, down to that floor.
    ],
)
def test_a_codebooks_measured_pattern_is_the_true_one(azimuth_deg, below_deg, gain_db):
    radio = pair(2.0, codebook=MEASURED, knocks=(Knock(0, "rear", (0.0, below_deg, -azimuth_deg)),))
    send(radio, "front", 1.0, panel=0, beam_index=1)
    heard_db = send(radio, "rear", 1.0, panel=0, beam_index=0).true_snr_db
    assert heard_db == pytest.approx(ALIGNED_DB - 21.18 + gain_db, abs=0.02)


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


def test_links_that_come_and_go_are_judged_while_they_are_on_the_air():
    """Of the 10 s from 20 s on, `rear` and `front` send to each other for 8 s, and `behind` to `front` for 3 s.

    For 2 s `behind` owns up that nobody listens, and sends next to nothing. For 1 s it claims a link, with 30 dBm,
    and raises the noise by 37.93 dB at `rear`, and through that car by 41.91 dB at `front`. Each of those two has
    27.73 dB to spare against noise alone.
    """
    settings = msgspec.structs.replace(SETTINGS, max_links=1)
    radio = pair(31.1, settings, more=[Station("behind", northward(-40, 31.1), settings)])
    for k in range(1900, 3000, 2):
        if k < 2796:
            send(radio, "rear", k / 100, limit="interference" * (2400 <= k < 2500))
            send(radio, "front", k / 100, outage=0.5 * (2600 <= k < 2650))
        if 2000 <= k < 2296:
            quiet = k < 2200
            send(radio, "behind", k / 100, 0.0, 0.0, -100 if quiet else 30, peer="front", limit="unserved" * quiet)
        elif k % 100 == 0:
            radio.command("behind", START_S + k / 100, BeamCommand(0, "rear", LinkState.OFF, limit="unserved"))
    figures = radio.facts()["traffic"]
    assert figures.pop("warnings") == pytest.approx(
        {"unserved": 2 / 19, "interference": 1 / 19, "expected": 0.5 / 19}, rel=0.03
    )
    expected = {"link_s": 19, "links_per_node": 19 / 30, "held_per_node": 12.5 / 30, "refusals_per_node_s": 7 / 30}
    expected |= {"outage": 5 / 19, "unwarned_outage": 3 / 19, "outage_while_claimed": 3 / 15.5, "warned": 3.5 / 19}
    expected |= {"unwarned_one_sided": 1 / 19, "unwarned_interference": 2 / 19, "one_sided": 3 / 19}
    expected |= {"true_mean_power_dbm": 10 * math.log10(1016 / 19), "peak_power_dbm": 30}
    expected |= {"above_noise_db": 27.73, "worst_above_noise_db": 27.73, "noise_rise_db": (37.93 + 41.91) / 16}
    assert {name: figures[name] for name in expected} == pytest.approx(expected, rel=0.015)
    link = radio.link_facts("front", "rear", START_S, math.inf)
    assert (link["judged_s"], link["outage"], link["interference_outage"]) == pytest.approx(
        (8, 1 / 8, 1 / 8), rel=0.015
    )


def test_the_worst_second_shows_a_race_that_the_mean_hides_and_pools_as_the_worst():
    runs = []
    for race_db in (0, 20):
        radio = pair(31.1)
        for k in range(2000, 3000, 4):
            heard(radio, k / 100, power_dbm=-20 + race_db * (2500 <= k < 2600))
        runs.append(radio.traffic())
    figures = pooled_traffic(runs).figures()
    assert [figures[name] for name in ("link_s", "above_noise_db", "worst_above_noise_db")] == pytest.approx(
        [40, 8.73, 27.73], abs=0.2
    )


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
