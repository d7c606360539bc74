"""What a daemon says of itself, made by hand."""

import math

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand, LinkState, Probe
from onboard.core.pose import Pose
from onboard.core.spending import Spending

NOW_S = 1_750_000_000.0
DEVICES = (
    *("CAN can0", "GNSS /dev/serial/by-id/usb-u-blox_AG_-_www.u-blox.com_u-blox_GNSS_receiver-if00"),
    *("UDP 127.0.0.1:47001", "MQTT mqtt://127.0.0.1:1883", "Radio (udp)", "Recorder /var/lib/v2x-onboard/recording"),
)


def pose_at(lat_deg, lon_deg):
    covariance = np.diag(np.repeat([0.8, 0.1, math.radians(0.25)], 3) ** 2)
    place = math.radians(lat_deg), math.radians(lon_deg), 100.0
    return Pose.from_local(NOW_S, place, (0.0, 0.0, math.radians(80)), covariance_local=covariance).local()


def tracking(peer="follow"):
    """On the equator, astride the date line: the peer is 0.0003 deg, or 33.4 m, to the west."""
    beam = BeamCommand(NOW_S, peer, LinkState.TRACKING, 170.0, 0.2, 14.0, 7.0, -21.5, NOW_S + 0.1, 33.4, snr_db=11.0)
    sky = {"quality": "rtk_float", "satellites": 14, "hdop": 0.9}
    return {
        "version": 1,
        "release": "0.1.0",
        "name": "lead",
        "uptime_s": 3725.0,
        "time_s": NOW_S,
        "diagnosis": None,
        "pose": pose_at(0.0, -179.9999),
        "sensors": {
            "imu": {"rate_hz": 100.0, "age_s": 0.004, "samples": 372_500},
            "wheels": None,
            "gnss": {"rate_hz": 10.0, "age_s": 0.05, "samples": 37_250, **sky},
            "clock": {"source": "gnss", "sd_s": 0.05},
        },
        "estimator": {"state": "navigating"},
        "calibration": None,
        "counters": {"gnss.refused.bad_checksum": 3},
        "devices": {label: {"up": True, "detail": ""} for label in DEVICES},
        "peers": [{"name": peer, "age_s": 0.02, "pose": pose_at(0.0, 179.9998)}],
        "beams": [msgspec.to_builtins(beam) | {"probes": [], "measured_snr_db": 9.5}],
        "loop": {"steps_per_s": 100.0, "p50_ms": 0.2, "p99_ms": 0.9, "max_ms": 2.5},
        "notices": [{"time_s": NOW_S - 30, "topic": "peers.heard", "text": f"{peer} is heard."}],
    }


def closed_loop(peer="follow", state="tracking", limit="", **link):
    """The antenna is turned 3 deg to the left, and two probes look 7 deg to each side of the beam."""
    snapshot = tracking(peer)
    probes = msgspec.to_builtins([Probe(azimuth_deg, 0.2, 14.0, 7.0) for azimuth_deg in (163.0, 177.0)])
    snapshot["beams"][0] |= {"state": state, "limit": limit, "probes": probes}
    link = {
        "listening": True,
        "locked": True,
        "locks": 3,
        "losses": 2,
        "peer_reports": True,
        "snr_db": 9.5,
        "probes_per_s": 44,
        "path_gain_db": -12.0,
        "reading_noise_db": 1.0,
        "floor_db": -25.0,
        "gnss_sigma_factor": 4.2,
        **link,
    }
    learned = {
        "antenna_mount_deg": {"value": [0.1, -1.5, 3.0], "sd": [2.9, 0.4, 0.3]},
        "link_gain_db": {"value": [-2.0], "sd": [0.6]},
    }
    sent = Spending()
    for command in [(0.0, 20.0, "heading"), (1.0, 0.0, ""), (2.0, None, "")]:
        sent.add(*command)
    radio = {"feedback": "probes", "learned": learned, "links": {peer: link}, "sent": {peer: sent.figures()}}
    return snapshot | {"radio": radio}


def crowded():
    """Twenty peers, five of them with a link. That to car3 gives way, and car7 does not serve us."""
    snapshot, names = closed_loop(), [f"car{number}" for number in range(20)]
    (beam,), radio = snapshot["beams"], snapshot["radio"]
    places = [(k % 4 * 3e-5 - 4e-5, -179.9999 + (k // 2 + 1) * (-1) ** k * 9e-5) for k in range(20)]
    snapshot["peers"] = [{"name": n, "age_s": 0.02, "pose": pose_at(*at)} for n, at in zip(names, places, strict=True)]
    snapshot["beams"] = [beam | {"peer": n, "channel": 1, "limit": "interference" * (n == "car3")} for n in names[:5]]
    radio["sharing"] = {n: {"channel": 1, "noise_rise_db": 3.5, "gives_way": n == "car3"} for n in names[:5]}
    radio |= {"unserved": ["car7"], "others": [["car7", "car9", 0], ["car9", "car7", 0], ["car8", "car10", None]]}
    return snapshot


def starved():
    nothing = {"rate_hz": None, "age_s": None, "samples": 0}
    sky = dict.fromkeys(("quality", "satellites", "hdop"))
    return tracking() | {
        "time_s": None,
        "diagnosis": "No CAN frames arrive. Check [can], the wiring and the bit rate.",
        "pose": None,
        "sensors": {"imu": nothing, "wheels": nothing, "gnss": nothing | sky, "clock": {"source": None, "sd_s": 0.05}},
        "estimator": {"state": "waiting"},
        "counters": {},
        "devices": {"can0": {"up": False, "detail": "No such device"}},
        "peers": [],
        "beams": [],
        "loop": {"steps_per_s": 0.0, "p50_ms": None, "p99_ms": None, "max_ms": None},
        "notices": [{"time_s": None, "topic": "can.down", "text": "can0 cannot be opened."}],
    }
