"""Asking a running daemon, and its answer for a terminal."""

import http.client
import json
from collections.abc import Iterator
from typing import Any

from onboard.config.address import reachable
from onboard.config.status import StatusSettings
from onboard.core.spending import spending_words
from onboard.support.errors import OnboardError
from onboard.support.figures import receiver_words

VERSION = 1
TIMEOUT_S = 5.0
MAX_BYTES = 16 << 20
MAX_NOTICES = 5
MAX_PEER_LINES = 4
LIMIT_WORDS = {
    "direction": "the direction is too unsure for more power to help",
    "searching": "an end is searching",
    "blocked": "an obstacle takes too much",
    "peer": "the peer's beam misses us",
    "feedback": "no readings",
    "interference": "it gives way to shorter links on its channel",
    "unserved": "the peer keeps no link to us",
}


def ask(settings: StatusSettings) -> dict[str, Any]:
    """Uses no proxy and follows no redirect."""
    host, port = settings.address()
    try:
        connection = http.client.HTTPConnection(reachable(host), port, TIMEOUT_S)
        try:
            connection.request("GET", "/status")
            response = connection.getresponse()
            body = response.read(MAX_BYTES)
        finally:
            connection.close()
    except (OSError, UnicodeError, http.client.HTTPException) as error:
        reason = getattr(error, "strerror", None) or ("timed out" if isinstance(error, TimeoutError) else "not HTTP")
        raise OnboardError(
            f"no daemon answers at {settings.listen}: {reason}. Check that it runs, with [status] in its settings."
        ) from None
    if response.status == 503:
        raise OnboardError(f"the daemon at {settings.listen} is stuck: its loop does not answer. Restart it.")
    try:
        snapshot: dict[str, Any] = json.loads(body)
        version, _ = snapshot["version"], snapshot["release"]
    except (ValueError, KeyError, TypeError):
        raise OnboardError(f"what answers at {settings.listen} is no v2x-onboard daemon. Check the port.") from None
    if version != VERSION:
        raise OnboardError(f"the daemon's status has version {version!r}, not {VERSION}. Ask with its own release.")
    return snapshot


def status_lines(snapshot: dict[str, Any]) -> Iterator[str]:
    minutes, seconds = divmod(int(snapshot["uptime_s"]), 60)
    yield f"{snapshot['name']}: v2x-onboard {snapshot['release']}, up {minutes // 60}:{minutes % 60:02}:{seconds:02}"
    for label, text in (*_stages(snapshot), *_links(snapshot), *_radio(snapshot), *_rest(snapshot)):
        yield f"  {label:<9}{text}"


def _shown(value: float | None, decimals: int = 1) -> str:
    return "?" if value is None else f"{value:z.{decimals}f}"


def _stages(snapshot: dict[str, Any]) -> Iterator[tuple[str, str]]:
    sensors = snapshot["sensors"]
    surveyed = snapshot["estimator"]["state"] == "surveyed"  # A roadside unit may have no receiver.
    for name in ("imu", "wheels", "gnss"):
        if (sensor := sensors[name]) and sensor["age_s"] is None:
            yield name, "none, or nothing yet" if surveyed else "nothing yet"
        elif sensor:
            facts = [f"{_shown(sensor['rate_hz'])} Hz", f"last {_shown(sensor['age_s'], 2)} s ago"]
            facts += [sensor["quality"].replace("_", " ")] if sensor.get("quality") else []
            facts += [f"{sensor['satellites']} satellites"] if sensor.get("satellites") is not None else []
            yield name, ", ".join(facts)
    clock = sensors["clock"]
    yield "clock", f"from {clock['source']}, sigma {1000 * clock['sd_s']:.0f} ms" if clock["source"] else "not set"
    text = snapshot["estimator"]["state"]
    if pose := snapshot["pose"]:
        text += f" at {_shown(pose['lat_deg'], 6)}, {_shown(pose['lon_deg'], 6)}"
        text += f" (sigmas {_shown(pose['sd_east_m'], 2)} m east, {_shown(pose['sd_north_m'], 2)} m north)"
        if pose["heading_known"]:
            text += f", heading {_shown(pose['heading_deg'])} deg (sigma {_shown(pose['sd_heading_deg'], 2)})"
    yield "pose", text
    if words := receiver_words(snapshot["estimator"]):
        yield "fixes", words


def _links(snapshot: dict[str, Any]) -> Iterator[tuple[str, str]]:
    radio = snapshot.get("radio") or {}
    # Two cars' clocks differ a little, so a fresh message can seem to come from the future.
    ages_s = {peer["name"]: max(peer["age_s"], 0.0) for peer in snapshot["peers"]}
    if len(ages_s) > MAX_PEER_LINES:
        yield "peers", f"{len(ages_s)}, all heard in the last {_shown(max(ages_s.values()), 2)} s: {', '.join(ages_s)}"
    else:
        yield from (("peer", f"{name}, heard {_shown(age_s, 2)} s ago") for name, age_s in ages_s.items())
    for beam in snapshot["beams"]:
        text = f"to {beam['peer']}: {beam['state']}"
        if beam["power_dbm"] is not None:
            text += (
                f", {_shown(beam['range_m'], 0)} m at {_shown(beam['azimuth_deg'])} deg, "
                f"{_shown(beam['width_az_deg'], 0)} x {_shown(beam['width_el_deg'], 0)} deg wide, "
                f"{_shown(beam['power_dbm'])} dBm, SNR {_shown(beam['snr_db'])} dB predicted"
            )
        if beam["measured_snr_db"] is not None:
            text += f", {_shown(beam['measured_snr_db'])} dB measured"
        if beam.get("channel") is not None:
            text += f", channel {beam['channel']}"
        if (rise_db := radio.get("sharing", {}).get(beam["peer"], {}).get("noise_rise_db") or 0.0) >= 0.05:
            text += f", interference adds {_shown(rise_db)} dB to the noise"
        limit = LIMIT_WORDS.get(beam["limit"], beam["limit"])
        yield "beam", text + (f"; target not held ({limit})" if limit else "")
        if sent := radio.get("sent", {}).get(beam["peer"]):
            yield "power", f"to {beam['peer']}, over all commands: {spending_words(sent)}"
    if unserved := radio.get("unserved"):
        yield "unserved", f"by {', '.join(unserved)}: no link is kept to us. Check beam.peers and beam.max_links there"
    if others := radio.get("others"):
        yield "others", f"{len({frozenset(link[:2]) for link in others})} link(s) between the neighbours"


def _radio(snapshot: dict[str, Any]) -> Iterator[tuple[str, str]]:
    radio = snapshot.get("radio") or {"links": {}, "learned": {}}
    for peer, link in radio["links"].items():
        lock = ("locked" if link["locked"] else "not locked") if link["listening"] else "no readings, so poses steer"
        facts = [lock, f"losses {link['losses']}", f"{link['probes_per_s']} probes/s"]
        facts += [f"GNSS errors {_shown(link['gnss_sigma_factor'])} times as stated"] if link["locked"] else []
        yield "radio", f"to {peer}: {', '.join(facts)}"
    for name, estimate in radio["learned"].items():
        values = [f"{_shown(v)} (sigma {_shown(sd)})" for v, sd in zip(estimate["value"], estimate["sd"], strict=True)]
        if name == "link_gain_db":
            yield "learned", f"gain error {values[0]} dB"
        else:
            part = name.removesuffix("_mount_deg").replace("_", " ")
            yield "learned", f"{part} turned {values[2]} deg left, {values[1]} up, {values[0]} in roll"


def _rest(snapshot: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for label, device in snapshot["devices"].items():
        state = "up" if device["up"] else "DOWN"
        yield "device", f"{label}: {state}, {device['detail']}" if device["detail"] else f"{label}: {state}"
    loop = snapshot["loop"]
    times = (f"{name} {_shown(loop[f'{name}_ms'], 2)} ms" for name in ("p50", "p99", "max"))
    yield "loop", f"{_shown(loop['steps_per_s'], 0)} steps/s, {', '.join(times)}"
    if counters := snapshot["counters"]:
        yield "counts", ", ".join(f"{reason} {count}" for reason, count in counters.items())
    for notice in snapshot["notices"][-MAX_NOTICES:]:
        yield "note", notice["text"]
    if snapshot["diagnosis"]:
        yield "problem", snapshot["diagnosis"]
