import math
import random
import struct

import pytest

from onboard.config.setup import SHIPPED_DBC_FOLDER
from onboard.core.events import Frame
from onboard.core.samples import Fix, WheelSample
from onboard.sensors.diagnosis import gnss_fault, imu_fault
from tests.making import IMU_DBC, IMU_TOML, dbc, frame, message, sensors

J1939 = [(SHIPPED_DBC_FOLDER / f"j1939.{suffix}").read_text() for suffix in ("toml", "dbc")]
CANMOD = [(SHIPPED_DBC_FOLDER / f"canmod_gps.{suffix}").read_text() for suffix in ("toml", "dbc")]


def play(made, frames):
    return [sample for each in frames for sample in made.frame(each)]


def pairs(samples):
    """The counts in X of each half of each sample."""
    return [(round(100 * s.accel[0]), round(100 * s.gyro[0])) for s in samples]


def test_frames_in_any_order_make_one_sample_an_instant():
    dice, frames = random.Random(1), []
    for k in range(200):
        frames += [frame(k / 100 + n / 4000, can_id, k, 0, 0) for n, can_id in enumerate(dice.sample([1, 2], 2))]
    assert pairs(play(sensors(), frames)) == [(k, k) for k in range(200)]


def test_a_log_that_starts_in_mid_pair_soon_pairs_frames_of_one_instant():
    frames = [frame(k / 100 + can_id / 4000, can_id, k, 0, 0) for k in range(50) for can_id in (1, 2)]
    assert pairs(play(sensors(), frames[1:]))[-40:] == [(k, k) for k in range(10, 50)]


def test_evenly_staggered_frames_lose_nothing():
    frames = [frame(k / 100 + can_id / 200, can_id, k, 0, 0) for k in range(100) for can_id in (1, 2)]
    assert len(play(sensors(), frames)) == 100


def test_a_slower_message_is_held_and_a_dead_one_is_not():
    frames = [
        frame(k / 100, can_id, k, 0, 0)
        for k in range(400)
        for can_id in (1, 2)
        if can_id == 2 or (k % 4 == 0 and k < 200)
    ]
    got = pairs(play(sensors(), frames))
    assert [pair for pair in got if 20 <= pair[1] < 200] == [(k // 4 * 4, k) for k in range(20, 200)]
    assert got[-1][1] < 240


def test_signs_missing_axes_and_saturation():
    made = sensors('[imu]\naccel = ["-Accel.Y", "Accel.X", ""]\ngyro = ["", "", "-Gyro.Z"]')
    first, second = play(
        made, [frame(0, 1, 100, 200, 9), frame(0, 2, 9, 9, 50), frame(1, 1, 32767, 0, 0), frame(1, 2, 0, 0, 0)]
    )
    assert (first.accel, first.gyro, first.saturated, second.saturated) == ((-2, 1, 0), (0, 0, -0.5), False, True)
    assert made.imu_spec.has_gyro == (False, False, True)


def test_short_frames_and_the_other_id_length_are_not_read():
    made = sensors()
    assert not play(made, [frame(0, 1, 1, 2, 3), frame(0, 2, 1, 2), Frame(0, "can0", 2, True, bytes(8))])
    assert made.journal.counts["can.refused.bad_frame"] == 1


def test_multiplexed_signals_and_an_unknown_multiplexer():
    lines = [' SG_ Page M : 48|8@1+ (1,0) [0|0] "" A']
    for page, (prefix, unit) in enumerate((("A", "m/s2"), ("G", "rad/s"))):
        lines += [
            f' SG_ {prefix}{axis} m{page} : {16 * k}|16@1- (0.01,0) [0|0] "{unit}" A' for k, axis in enumerate("XYZ")
        ]
    made = sensors(IMU_TOML.replace("Accel.", "M.A").replace("Gyro.", "M.G"), dbc("\n".join(["BO_ 7 M: 8 A", *lines])))
    assert pairs(play(made, [frame(0, 7, 5, 0, 0, 0), frame(0, 7, 99, 0, 0, 9), frame(0, 7, 6, 0, 0, 1)])) == [(5, 6)]


def j1939(time_s, source, yaw=32000, priority=3):
    ari = Frame(time_s, "can0", priority << 26 | 0xF02A00 | source, True, struct.pack("<4H", 32000, 32000, yaw, 0))
    return [ari, Frame(time_s, "can0", 0x08F02D00 | source, True, struct.pack("<4H", 32000, 32000, 33000, 0))]


def test_j1939_matches_on_the_pgn_and_refuses_not_available():
    samples = play(sensors(*J1939), [*j1939(0, 0x21, 31872, priority=6), *j1939(0.01, 0x21, 0xFFFF)])
    assert [math.degrees(sample.gyro[2]) for sample in samples] == pytest.approx([1.0])


def test_two_senders_are_never_mixed():
    frames = [each for k in range(5) for source in (1, 2) for each in j1939(k / 100, source, 32000 - 128 * source)]
    made = sensors(*J1939)
    assert [round(math.degrees(s.gyro[2])) for s in play(made, frames)] == [1] * 5
    assert "0x01, which is used, and 0x02. Choose with imu.source_address" in made.journal.drain()[0].text
    chosen = sensors(J1939[0] + "source_address = 2", J1939[1])
    assert [round(math.degrees(s.gyro[2])) for s in play(chosen, frames)] == [2] * 5


def test_the_same_id_on_another_bus_is_not_mixed_in():
    frames = [frame(k / 100, i, n, 0, 0, channel=f"can{n}") for k in range(3) for n in (0, 1) for i in (1, 2)]
    assert pairs(play(sensors(IMU_TOML + 'channel = "can1"'), frames)) == [(1, 1)] * 3


def test_wheels_are_averaged_in_si():
    made = sensors(IMU_TOML + '[wheels]\nspeed = ["W.X", "W.Y"]', IMU_DBC + message(3, "W", "km/h"))
    assert play(made, [frame(2.0, 3, 3500, 3700, 0)]) == [WheelSample(2.0, pytest.approx(10.0))]


def canmod_epoch(time_s, valid=1):
    values = {
        2: 1 | 1000 * (200_000_000 + int(time_s)) << 8,
        3: valid | 146_000_000 << 1 | 190_500_000 << 29 | 2 << 58,
        4: 1 | 61234 << 1 | 3 << 19,
        7: 1 | 12500 << 1,
    }
    return [Frame(time_s + k / 1000, "0", k, False, value.to_bytes(8, "little")) for k, value in values.items()]


def test_gnss_on_the_bus():
    made = sensors(CANMOD[0] + "[gnss]\ngeoid_separation_m = 40", CANMOD[1], clock=False)
    assert not play(made, canmod_epoch(4.0, valid=0))
    assert "no valid fix" in gnss_fault(made)
    (fix,) = [sample for sample in play(made, canmod_epoch(5.0)) if type(sample) is Fix]
    assert (fix.time_s, math.degrees(fix.lat), math.degrees(fix.lon)) == pytest.approx((1777840405, 56, 10.5), abs=1e-6)
    assert (fix.height_m, fix.speed_m_s, fix.sd_east_m, fix.sd_up_m) == pytest.approx((163.4, 12.5, 2, 3))
    assert fix.ellipsoidal


def test_a_starved_imu_is_explained():
    made = sensors()
    assert "No CAN frames arrive" in imu_fault(made)
    play(made, [frame(0, 1, 0, 0, 0), frame(0, 0x123, 0)])
    assert "No frame brings Gyro.X (id 0x002); the bus has 0x001, 0x123" in imu_fault(made)
    play(made, [frame(0, 2, 0)])
    assert "too short" in imu_fault(made)
    play(made, [frame(0, 2, 0, 0, 0)])
    assert imu_fault(made) is None
    play(made, [frame(7, 0x123, 0)])
    assert "silent for 7 s" in imu_fault(made)


def test_a_dbc_that_does_not_say_j1939_gets_the_address_suggested():
    made = sensors(J1939[0], J1939[1].partition("BA_DEF_")[0])
    assert not play(made, j1939(0, 0x21))
    assert "Set imu.source_address = 0x21" in imu_fault(made)


@pytest.mark.parametrize(("bad_source", "count"), [(2, 5), (1, 0)])
def test_only_the_used_sender_s_flag_counts(bad_source, count):
    frames = []
    for k in range(5):
        aris, accs = zip(*(j1939(k / 100, source) for source in (1, 2)), strict=True)
        aris[bad_source - 1].data = struct.pack("<4H", 32000, 32000, 32000, 0x3F)
        frames += [*aris, *accs]
    assert len(play(sensors(J1939[0] + 'valid = "!ARI.YawRateQuality"', J1939[1]), frames)) == count


@pytest.mark.parametrize(("valid", "passed"), [("Flag.X", [1]), ("!Flag.X", [0]), (" ! Flag.X ", [0])])
def test_a_flag_in_a_frame_of_its_own(valid, passed):
    made = sensors(IMU_TOML + f'valid = "{valid}"', IMU_DBC + message(3, "Flag", ""))
    frames = [frame(k / 100, can_id, k, 0, 0) for k in (0, 1) for can_id in (3, 1, 2)]
    assert [count for count, _ in pairs(play(made, frames))] == passed
