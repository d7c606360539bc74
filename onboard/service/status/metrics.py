"""A snapshot in Prometheus's text format."""

import math
from collections.abc import Iterator
from typing import Any

PREFIX = "v2x_"
# A name that ends in _total is a counter. All others are gauges.
HELP = {
    "info": "The node's name and release.",
    "uptime_seconds": "Time since the daemon started.",
    "healthy": "1 unless a stage is starved or a device is down.",
    "pose_valid": "1 while there is a pose.",
    "position_sd_meters": "Sigma of the position.",
    "attitude_sd_degrees": "Sigma of the attitude.",
    "estimator_state": "1 for the estimator's present state.",
    "sensor_samples_total": "Samples received.",
    "sensor_rate_hertz": "Recent rate of samples.",
    "sensor_age_seconds": "Time since the last sample.",
    "gnss_satellites": "Satellites in the last fix.",
    "gnss_hdop": "HDOP of the last fix.",
    "clock_sd_seconds": "Sigma of the node's idea of GNSS time.",
    "device_up": "1 while the device works.",
    "peers": "Peers heard.",
    "peer_age_seconds": "Age of the peer's last message.",
    "beam_tracking": "1 while the beam is tracking.",
    "beam_limited": "1 while the outage target cannot be held.",
    "beam_power_dbm": "Conducted power.",
    "beam_mean_power_dbm": "Mean of the milliwatts over all commands to the peer.",
    "beam_peak_power_dbm": "Greatest power of any command to the peer.",
    "beam_sent_seconds_total": "Time with a beam to the peer.",
    "beam_limited_seconds_total": "Time for which a limit kept the link from its outage target.",
    "beam_width_degrees": "Full half-power width.",
    "beam_range_meters": "Estimated range to the peer.",
    "beam_predicted_snr_db": "SNR expected at the peer with no pointing error.",
    "beam_measured_snr_db": "SNR measured by the radio.",
    "beam_searching": "1 while the radio searches for the peer.",
    "beam_blocked": "1 while the path is blocked.",
    "beam_channel": "The channel that the link is on.",
    "beam_noise_rise_db": "How far interference raises the noise at the peer.",
    "beam_gives_way": "1 while the link gives way to others on its channel.",
    "peer_unserved": "1 for a wanted peer that keeps no link to us.",
    "neighbour_beams": "Beams that the neighbours announce to each other.",
    "radio_listening": "1 while the radio's readings arrive.",
    "radio_locked": "1 while the readings show where the peer is.",
    "radio_losses_total": "Losses of lock since the link began.",
    "radio_probes_per_second": "Probes asked for in the last second.",
    "radio_gnss_sigma_factor": "How many times worse than stated the radio has found GNSS to be.",
    "radio_mount_degrees": "Learned misalignment of an antenna.",
    "radio_mount_sd_degrees": "Sigma of that misalignment.",
    "radio_gain_error_db": "Learned error of the link's gain.",
    "radio_gain_error_sd_db": "Sigma of that error.",
    "loop_steps_per_second": "Recent rate of control steps.",
    "loop_step_seconds": "Recent time taken by a step.",
    "events_total": "Refusals, resets and other events, by reason.",
}
Sample = tuple[str, dict[str, str], float | None]


def metrics_text(snapshot: dict[str, Any]) -> str:
    """What is not known is left out. No position is given, so a monitoring system keeps no track of the car."""
    lines: dict[str, list[str]] = {name: [] for name in HELP}
    for name, labels, value in (*_node(snapshot), *_sensors(snapshot["sensors"]), *_links(snapshot), *_radio(snapshot)):
        if value is not None and math.isfinite(value):
            listed = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            lines[name].append(f"{PREFIX}{name}{f'{{{listed}}}' if listed else ''} {value:.15g}\n")
    return "".join(
        f"# HELP {PREFIX}{name} {HELP[name]}\n"
        f"# TYPE {PREFIX}{name} {'counter' if name.endswith('_total') else 'gauge'}\n{''.join(samples)}"
        for name, samples in lines.items()
        if samples
    )


def is_healthy(snapshot: dict[str, Any]) -> bool:
    return not snapshot["diagnosis"] and all(device["up"] for device in snapshot["devices"].values())


def _node(snapshot: dict[str, Any]) -> Iterator[Sample]:
    yield "info", {"name": snapshot["name"], "release": snapshot["release"]}, 1
    yield "uptime_seconds", {}, snapshot["uptime_s"]
    yield "healthy", {}, is_healthy(snapshot)
    yield "pose_valid", {}, snapshot["pose"] is not None
    if pose := snapshot["pose"]:
        yield from (("position_sd_meters", {"axis": axis}, pose[f"sd_{axis}_m"]) for axis in ("east", "north", "up"))
        for axis in ("roll", "pitch", "heading"):
            yield "attitude_sd_degrees", {"axis": axis}, pose[f"sd_{axis}_deg"]
    yield "estimator_state", {"state": snapshot["estimator"]["state"]}, 1
    yield from (("device_up", {"device": label}, device["up"]) for label, device in snapshot["devices"].items())
    yield from (("events_total", {"reason": reason}, count) for reason, count in snapshot["counters"].items())
    loop = snapshot["loop"]
    yield "loop_steps_per_second", {}, loop["steps_per_s"]
    for statistic in ("p50", "p99", "max"):
        if (ms := loop[f"{statistic}_ms"]) is not None:
            yield "loop_step_seconds", {"statistic": statistic}, ms / 1000


def _sensors(sensors: dict[str, Any]) -> Iterator[Sample]:
    for name in ("imu", "wheels", "gnss"):
        if sensor := sensors[name]:
            yield "sensor_samples_total", {"sensor": name}, sensor["samples"]
            yield "sensor_rate_hertz", {"sensor": name}, sensor["rate_hz"]
            yield "sensor_age_seconds", {"sensor": name}, sensor["age_s"]
    yield "gnss_satellites", {}, sensors["gnss"]["satellites"]
    yield "gnss_hdop", {}, sensors["gnss"]["hdop"]
    if sensors["clock"]["source"]:
        yield "clock_sd_seconds", {}, sensors["clock"]["sd_s"]


def _links(snapshot: dict[str, Any]) -> Iterator[Sample]:
    yield "peers", {}, len(snapshot["peers"])
    yield from (("peer_age_seconds", {"peer": peer["name"]}, peer["age_s"]) for peer in snapshot["peers"])
    for name, sent in (snapshot.get("radio") or {}).get("sent", {}).items():
        peer = {"peer": name}
        yield "beam_mean_power_dbm", peer, sent["true_mean_power_dbm"]
        yield "beam_peak_power_dbm", peer, sent["peak_power_dbm"]
        yield "beam_sent_seconds_total", peer, sent["sent_s"]
        yield from (("beam_limited_seconds_total", peer | {"limit": k}, s) for k, s in sent["limits_s"].items())
    for beam in snapshot["beams"]:
        peer = {"peer": beam["peer"]}
        yield "beam_tracking", peer, beam["state"] == "tracking"
        yield "beam_limited", peer, bool(beam["limit"])
        yield "beam_power_dbm", peer, beam["power_dbm"]
        yield "beam_width_degrees", peer | {"axis": "azimuth"}, beam["width_az_deg"]
        yield "beam_width_degrees", peer | {"axis": "elevation"}, beam["width_el_deg"]
        yield "beam_range_meters", peer, beam["range_m"]
        yield "beam_predicted_snr_db", peer, beam["snr_db"]
        yield "beam_measured_snr_db", peer, beam["measured_snr_db"]
        yield "beam_channel", peer, beam.get("channel")


def _sharing(radio: dict[str, Any]) -> Iterator[Sample]:
    for name, link in radio.get("sharing", {}).items():
        yield "beam_noise_rise_db", {"peer": name}, link["noise_rise_db"]
        yield "beam_gives_way", {"peer": name}, link["gives_way"]
    yield from (("peer_unserved", {"peer": name}, 1) for name in radio.get("unserved", ()))
    if "others" in radio:
        yield "neighbour_beams", {}, len(radio["others"])


def _radio(snapshot: dict[str, Any]) -> Iterator[Sample]:
    radio = snapshot.get("radio") or {"links": {}, "learned": {}}
    yield from _sharing(radio)
    states = {beam["peer"]: beam["state"] for beam in snapshot["beams"]}
    for name, link in radio["links"].items():
        peer = {"peer": name}
        yield from ((f"beam_{state}", peer, states.get(name) == state) for state in ("searching", "blocked"))
        yield "radio_listening", peer, link["listening"]
        yield "radio_locked", peer, link["locked"]
        yield "radio_losses_total", peer, link["losses"]
        yield "radio_probes_per_second", peer, link["probes_per_s"]
        yield "radio_gnss_sigma_factor", peer, link["gnss_sigma_factor"] if link["locked"] else None
    for name, estimate in radio["learned"].items():
        if name == "link_gain_db":
            yield "radio_gain_error_db", {}, estimate["value"][0]
            yield "radio_gain_error_sd_db", {}, estimate["sd"][0]
            continue
        for axis, value, sd in zip(("roll", "pitch", "yaw"), estimate["value"], estimate["sd"], strict=True):
            labels = {"antenna": name.removesuffix("_mount_deg"), "axis": axis}
            yield "radio_mount_degrees", labels, value
            yield "radio_mount_sd_degrees", labels, sd


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
