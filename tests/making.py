"""Small inputs of our own making."""

import struct
from pathlib import Path

from onboard.config.load import parse_settings
from onboard.config.setup import Setup
from onboard.core.events import Frame, HostTime
from onboard.node.assembly import make_sensors

DAY_S = 1748736000  # 1 June 2025
IMU_TOML = '[imu]\naccel = ["Accel.X", "Accel.Y", "Accel.Z"]\ngyro = ["Gyro.X", "Gyro.Y", "Gyro.Z"]\n'


def dbc(*blocks):
    return 'VERSION ""\n\nNS_ :\n\nBS_:\n\nBU_: A\n\n' + "\n\n".join(blocks) + "\n"


def message(can_id, name, unit, scale=0.01):
    signals = (f' SG_ {axis} : {16 * k}|16@1- ({scale},0) [0|0] "{unit}" A' for k, axis in enumerate("XYZ"))
    return "\n".join([f"BO_ {can_id} {name}: 8 A", *signals])


IMU_DBC = dbc(message(1, "Accel", "m/s^2"), message(2, "Gyro", "rad/s"))


def frame(time_s, can_id, *counts, channel="can0"):
    return Frame(time_s, channel, can_id, can_id > 0x7FF, struct.pack(f"<{len(counts)}h", *counts))


def sensors(toml=IMU_TOML, text=IMU_DBC, clock=True):
    """With `clock`, shell time is GNSS time from the start."""
    made = make_sensors(Setup(parse_settings(toml, "vehicle.toml", Path()), "vehicle.toml", (("imu.dbc", text),)))
    if clock:
        made.host_time(HostTime(0.0, 0.0, True))
    return made


def nmea(*bodies):
    out = b""
    for body in bodies:
        total = 0
        for byte in body.encode():
            total ^= byte
        out += f"${body}*{total:02X}\r\n".encode()
    return out


def gga(clock="120000.00", quality="1", lat="4807.038,N", talker="GP", height="545.4,M,46.9,M", satellites="08"):
    return f"{talker}GGA,{clock},{lat},01131.000,E,{quality},{satellites},0.9,{height},,"


def rmc(clock="120000.00", status="A", date="010625", mode=",A", motion="10.0,84.4"):
    return f"GNRMC,{clock},{status},4807.038,N,01131.000,E,{motion},{date},,{mode}"
