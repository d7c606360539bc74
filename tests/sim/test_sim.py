"""The simulator against physics worked out here, with scipy's rotations, cantools and pynmea2."""

import gzip
from datetime import UTC, datetime

import cantools
import numpy as np
import pynmea2
import pytest
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from onboard.cli.simulate import command as simulate_command
from onboard.config.setup import load_setup
from onboard.core.events import Frame, NmeaBytes
from onboard.scoring.geodesy import offset_local
from onboard.scoring.reading import read_reference
from onboard.sim.drive import Scenario, simulate
from onboard.sim.gnss_error import gnss_error
from onboard.sim.models import CarModel, GnssModel, ImuModel, WheelModel
from onboard.sim.nmea import displaced, redated
from onboard.sim.reseed import events_with_gnss_error
from onboard.sim.routes import Route
from onboard.sim.variety import random_car, random_scenario
from tests.making import gga, nmea

ERRORS = [name for name in ImuModel.__struct_fields__ if any(k in name for k in ("_sd", "density", "vibration"))]
PERFECT_IMU = ImuModel(lag_s=0, jitter_s=0, mount_deg=(0, 0, 0), **dict.fromkeys(ERRORS, 0.0))
PERFECT_GNSS = GnssModel(range_error_m=0, velocity_sd_m_s=0, antenna_m=(0, 0, 0))
SPIN = 7.292115e-5


def one(car=None, **scenario):
    return simulate(Scenario(cars=(car or CarModel(),), **scenario))[0]


def signals(drive, message):
    layout = cantools.database.load_string(drive.setup().dbcs[0][1]).get_message_by_name(message)
    frames = [e for e in drive.events() if type(e) is Frame and e.can_id == layout.frame_id]
    return np.array([f.time_s for f in frames]), np.array([list(layout.decode(f.data).values()) for f in frames])


def sentences(nmea, kind):
    return [pynmea2.parse(line, check=True) for line in nmea.decode().split() if line[3:6] == kind]


def nmea_of(drive):
    return b"".join(event.data for event in drive.events() if type(event) is NmeaBytes)


def reseeded(pieces, seed):
    return b"".join(event.data for event in events_with_gnss_error([NmeaBytes(0.0, p) for p in pieces], seed))


def positions(ggas):
    table = np.array([(g.latitude, g.longitude, g.altitude + float(g.geo_sep or 0)) for g in ggas])
    return dict(zip(("lat_deg", "lon_deg", "height_m"), table.T, strict=True))


def local_from_body(truth, row):
    angles = [90 - truth["heading_deg"][row], -truth["pitch_deg"][row], truth["roll_deg"][row]]
    return Rotation.from_euler("ZYX", angles, degrees=True)


@pytest.mark.parametrize("lat_deg", [45.0, -80.0])
def test_integrating_a_perfect_imu_gives_back_the_truth(lat_deg):
    """A minute with a roundabout. Without Coriolis the miss would be 3 m, and without the Earth's rate 15 m."""
    drive = one(CarModel(imu=replace(PERFECT_IMU, gyro_step_deg_s=0.001)), duration_s=60, parked_s=0, lat_deg=lat_deg)
    (time_s, gyro), (_, accel) = signals(drive, "Gyro"), signals(drive, "Accel")
    truth, dt, lat, radius = drive.truth_at(time_s), 0.01, np.radians(lat_deg), 6.39e6
    gravity = 9.780327 * (1 + 0.0053024 * np.sin(lat) ** 2 - 5.8e-6 * np.sin(2 * lat) ** 2) - 3.086e-6 * 180
    spin = SPIN * np.array([0, np.cos(lat), np.sin(lat)])
    attitude, position = local_from_body(truth, 0), np.zeros(3)
    velocity = np.array([truth[f"{axis}_m_s"][0] for axis in ("east", "north", "up")])
    turns = Rotation.from_rotvec(np.radians(gyro[1:] + gyro[:-1]) / 2 * dt)
    for k in range(len(time_s) - 1):
        travel = np.array([-velocity[1], velocity[0], velocity[0] * np.tan(lat)]) / radius
        before, attitude = attitude, Rotation.from_rotvec(-(spin + travel) * dt) * attitude * turns[k]
        force = (before.apply(accel[k]) + attitude.apply(accel[k + 1])) / 2
        change = (force - [0, 0, gravity] - np.cross(2 * spin + travel, velocity)) * dt
        position, velocity = position + (velocity + change / 2) * dt, velocity + change
    steps = offset_local({k: v[:-1] for k, v in truth.items()}, {k: v[1:] for k, v in truth.items()})
    assert np.linalg.norm(position - steps.sum(axis=0)) < 0.5
    assert np.degrees((attitude * local_from_body(truth, -1).inv()).magnitude()) < 0.005


def test_a_parked_sensor_mounted_nose_up_and_turned_left_feels_gravity_so():
    drive = one(CarModel(imu=replace(PERFECT_IMU, mount_deg=(0, 10, 90))), duration_s=5)
    up_body = local_from_body(drive.truth, 0).inv().apply([0, 0, 9.806])
    forward = up_body[1] * np.cos(np.radians(10)) + up_body[2] * np.sin(np.radians(10))
    assert signals(drive, "Accel")[1][100, :2] == pytest.approx([forward, -up_body[0]], abs=0.003)


def test_the_lap_is_closed_and_like_the_papers():
    lead, follow = simulate(Scenario())
    speed = np.hypot(lead.truth["east_m_s"], lead.truth["north_m_s"])
    round_once = np.searchsorted(np.cumsum(speed) / 20, 2900)
    assert np.linalg.norm(offset_local({k: v[:1] for k, v in lead.truth.items()}, lead.truth)[round_once]) < 15
    gap_m = np.linalg.norm(offset_local(lead.truth, follow.truth), axis=1)[600:]
    assert 6 < gap_m.min() < 25 and 70 < gap_m.max() < 90
    assert 20 < sum(not gga.gps_qual for gga in sentences(nmea_of(lead), "GGA")) < 50, "the bridge hides the sky"


def test_the_town_drive_backs_out_and_wheels_give_no_sign():
    drive = one(CarModel(wheels=WheelModel(scale=1.02)), route=Route.TOWN, duration_s=60)
    time_s, wheels = signals(drive, "Wheels")
    truth = drive.truth_at(time_s - 0.02)
    heading = np.radians(truth["heading_deg"])
    forward = truth["east_m_s"] * np.sin(heading) + truth["north_m_s"] * np.cos(heading)
    assert forward.min() < -1 and wheels.min() == 0
    assert np.median((wheels.mean(axis=1) / 3.6)[forward > 4] / forward[forward > 4]) == pytest.approx(1.02, abs=0.003)


def test_the_tunnel_takes_minutes():
    void = [not gga.gps_qual for gga in sentences(nmea_of(one(route=Route.TUNNEL)), "GGA")]
    assert 1200 <= sum(void) <= 2000 and not any(void[:500])


def test_fixes_are_of_the_antenna_across_the_date_line_and_midnight():
    start_s = datetime(2024, 12, 31, 23, 59, 45, tzinfo=UTC).timestamp()
    car = CarModel(gnss=replace(PERFECT_GNSS, antenna_m=(1.0, 0.5, 1.2), velocity_lag_s=0.1))
    drive = one(car, duration_s=30, parked_s=0, start_s=start_s, lat_deg=-70, lon_deg=179.985)
    rmcs, fixes = sentences(nmea_of(drive), "RMC"), positions(sentences(nmea_of(drive), "GGA"))
    time_s = np.array([rmc.datetime.timestamp() for rmc in rmcs])
    assert time_s - start_s == pytest.approx(np.arange(300) / 10, abs=1e-4)
    assert fixes["lon_deg"][0] > 179 and fixes["lon_deg"][-1] < -179
    truth, earlier = drive.truth_at(time_s), drive.truth_at(time_s - 0.1)
    levers = [local_from_body(truth, row).apply(car.gnss.antenna_m) for row in range(300)]
    assert offset_local(truth, fixes) == pytest.approx(np.array(levers), abs=0.003)
    miss = np.array([r.spd_over_grnd for r in rmcs]) * 0.514444 - np.hypot(earlier["east_m_s"], earlier["north_m_s"])
    assert np.abs(miss).mean() < 0.06


def test_gnss_error_has_its_stated_size_and_two_time_scales():
    error = gnss_error(GnssModel(rate_hz=1), np.zeros(400_000, bool), np.random.default_rng(0))
    z = error.position_m / error.sd_m
    assert z.std(axis=0) == pytest.approx([1, 1, 1], abs=0.05)
    after_20_s, after_200_s = ((z[lag:] * z[:-lag]).mean() for lag in (20, 200))
    assert after_200_s > 5 * after_20_s**10, "a single Gauss-Markov process would give equality"


def test_files_hold_what_memory_holds(tmp_path):
    drive = one(random_car(4), duration_s=20)
    drive.write(tmp_path)
    loaded = load_setup(tmp_path / "vehicle.toml")
    assert (loaded.dbcs, loaded.settings.gnss) == (drive.setup().dbcs, drive.setup().settings.gnss)
    assert gzip.decompress((tmp_path / "gnss.nmea.gz").read_bytes()) == nmea_of(drive)
    assert np.abs(offset_local(read_reference(tmp_path / "reference.csv"), drive.truth)).max() < 0.001
    logged = [
        line.split("#")[1] for line in gzip.decompress((tmp_path / "can.log.gz").read_bytes()).decode().splitlines()
    ]
    assert list(map(bytes.fromhex, logged)) == [event.data for event in drive.events() if type(event) is Frame]


@pytest.mark.parametrize("seed", range(10))
def test_a_random_convoy_is_repeatable_and_in_order(seed):
    first, again = (simulate(random_scenario(seed, cars=2, duration_s=20)) for _ in range(2))
    events = list(first[0].events())
    assert events == list(again[0].events()) != list(again[1].events())
    assert (np.diff([event.time_s for event in events]) >= 0).all()
    assert events[0].time_s + first[0].gnss_minus_log_s == pytest.approx(first[0].start_s, abs=0.25)


def test_reseeding_adds_errors_of_the_size_that_its_gst_states_however_the_bytes_are_cut():
    clean = nmea_of(one(CarModel(gnss=replace(PERFECT_GNSS, rate_hz=1)), duration_s=5, lat_deg=-33, lon_deg=-70))
    z = []
    for seed in range(300):
        spoilt = reseeded([clean], seed)
        sd = [(g.std_dev_longitude, g.std_dev_latitude, g.std_dev_altitude) for g in sentences(spoilt, "GST")]
        z.append(offset_local(positions(sentences(clean, "GGA")), positions(sentences(spoilt, "GGA"))) / sd)
    assert np.std(z) == pytest.approx(1, abs=0.08)
    assert reseeded([clean[at : at + 37] for at in range(0, len(clean), 37)], 299) == spoilt


def test_a_damaged_sentence_is_never_given_a_sound_checksum():
    damaged = nmea(gga()).replace(b"4807", b"4907")
    assert (redated(damaged, 60), displaced(damaged, 5, 5), reseeded([damaged], 0)) == (damaged, damaged, b"")


@pytest.mark.parametrize(("field", "emptied"), [("4807.038", ""), (",N,", ",,")])
def test_reseeding_drops_a_fix_without_a_whole_position(field, emptied):
    assert reseeded([nmea(gga().replace(field, emptied), gga())], 0) == reseeded([nmea(gga())], 0) != b""


def test_the_command_writes_labelled_drives_and_spares_a_recording(cli, tmp_path, capsys):
    done = cli("simulate", "--out", tmp_path, "--duration", 5, "--cars", 3, "--sensors", "production")
    assert done.returncode == 0, done.stderr
    assert "SIMULATED" in (tmp_path / "follow2" / "vehicle.toml").read_text()
    simulate_command(tmp_path, duration=5)
    assert "do not belong with it: follow2." in capsys.readouterr().out
    (tmp_path / "lead" / "vehicle.toml").write_text("# my own car")
    refused = cli("simulate", "--out", tmp_path, "--duration", 5)
    assert refused.returncode == 2 and "is not a simulated drive" in refused.stderr
    assert (tmp_path / "lead" / "vehicle.toml").read_text() == "# my own car"
