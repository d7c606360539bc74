"""A run's summary, for a person to read."""

import math
from collections.abc import Iterator
from typing import Any

from onboard.core.spending import pooled_spending, spending_words
from onboard.support.figures import receiver_words

MAX_NOTICES = 6
MAX_IN_FULL = 5  # nodes. More get a few lines each


def summary_lines(summary: dict[str, Any]) -> Iterator[str]:
    if (radio := summary.get("radio")) and radio.get("simulated"):
        yield f"The radio is simulated, with seed {radio.get('seed')}. No figure of it was measured."
    for name, node in summary["nodes"].items():
        span_s = node["end_s"] - node["start_s"] if node["poses"] else 0.0
        yield f"{name}: {node['poses']} poses over {span_s:.0f} s"
        for label, text in (_facts if len(summary["nodes"]) <= MAX_IN_FULL else _brief)(node):
            yield f"  {label:<9}{text}"
    if len(summary["nodes"]) > MAX_IN_FULL:
        links = [link for node in summary["nodes"].values() for link in node["links"].values()]
        yield "All nodes together (summary.json has each link, counter and note):"
        yield f"  {'power':<9}over all commands: {spending_words(pooled_spending(links))}"


def _brief(node: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if linked := [peer for peer, link in node["links"].items() if link["sent"]]:
        yield "links", f"to {', '.join(linked)}"
        yield from _pooled(list(node["links"].values()))
    yield from _unserved(node)
    yield from (("note", note) for note in node.get("notes", ()))
    if node["poses"] and node.get("diagnosis"):
        yield "status", node["diagnosis"]


def _pooled(links: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    yield "power", f"over all commands: {spending_words(pooled_spending(links))}"
    judged = [link["judged"] for link in links if link.get("judged")]
    if judged_s := sum(each["judged_s"] for each in judged):
        outage, unwarned = (
            sum(each[name] * each["judged_s"] for each in judged) / judged_s for name in ("outage", "unwarned_outage")
        )
        yield "radio", f"outage {outage:.1e} (unwarned {unwarned:.1e}) over {judged_s:.0f} s of {len(judged)} beams"


def _unserved(node: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if peers := [peer for peer, link in node["links"].items() if link["unserved"] and not link["tracking"]]:
        yield "unserved", f"by {', '.join(peers)}, which kept no link to this node"


def _judged(figures: dict[str, Any] | None) -> str:
    if figures is None:
        return "nothing to judge. The references must cover the logs, for 20 s after the cars first move and 6 m apart"
    text = f"outage {figures['outage']:.1e} over {figures['judged_s']:.0f} s"
    if figures["outage"]:
        text += f" (unwarned {figures['unwarned_outage']:.1e}, longest {figures['longest_outage_s']:.2f} s)"
    if figures["mean_power_mw"]:
        text += f"; in that time, mean power {10 * math.log10(figures['mean_power_mw']):.1f} dBm, "
        text += f"peak {figures['peak_power_dbm']:.1f}, {figures['above_limit_db']:.1f} dB above the limit"
    return text


def _facts(node: dict[str, Any]) -> Iterator[tuple[str, str]]:
    health = node.get("health") or {}
    if pose := health.get("pose"):
        east_m, north_m, heading_deg = pose["sd_east_m"], pose["sd_north_m"], pose["sd_heading_deg"]
        yield "sigmas", f"at the end: {east_m:.2f} m east, {north_m:.2f} m north, {heading_deg:.2f} deg heading"
    if words := receiver_words(health.get("estimator", {})):
        yield "fixes", f"at the end: {words}"
    if learned := health.get("estimator", {}).get("learned"):
        pitch, yaw, offset = (learned[key]["value"][0] for key in ("mount_pitch_deg", "mount_yaw_deg", "time_offset_s"))
        nose = f"{abs(pitch):.1f} deg nose-{'up' if pitch > 0 else 'down'}"
        side = f"{abs(yaw):.1f} deg to the {'left' if yaw > 0 else 'right'}"
        stamps = f"{abs(offset):.2f} s {'early' if offset > 0 else 'late'}"
        yield "learned", f"IMU mounted {nose} and {side}; its stamps {stamps}"
    yield from _unserved(node)
    for peer, link in node["links"].items():
        if link["unserved"] and not link["sent"]:
            continue
        text = f"to {peer}: tracking in {link['tracking'] / link['commands']:.1%} of {link['commands']} commands"
        if link["tracking"]:
            text += f", on average {link['mean_width_az_deg']:.0f} deg wide"
        yield "link", text + (f", on channel {', '.join(link['channels'])}" if link["channels"] else "")
        yield "power", f"to {peer}, over all commands: {spending_words(link)}"
        if "judged" in link:
            yield "radio", f"to {peer}: {_judged(link['judged'])}"
    learned_mounts = health.get("radio", {}).get("learned", {})
    for name, true_deg in node.get("true_mounts_deg", {}).items():
        if name in learned_mounts:
            found, true = (
                " ".join(f"{deg:+z.1f}" for deg in mount) for mount in (learned_mounts[name]["value"], true_deg)
            )
            antenna = name.removesuffix("_mount_deg").replace("_", " ")
            yield "mount", f"{antenna}, roll, pitch and yaw: learned {found} deg; simulated {true}"
    for label, word in (("refused", ".refused."), ("resets", ".reset.")):
        counts = [f"{key.split('.')[-1]} {count}" for key, count in health.get("counters", {}).items() if word in key]
        if counts:
            yield label, ", ".join(counts).replace("_", " ")
    if node["steps_left_out"]:
        yield "note", f"GNSS time ran backwards, so {node['steps_left_out']} steps are left out of the tables."
    for note in node.get("notes", ()):
        yield "note", note
    first_of_each = {notice["topic"]: notice for notice in reversed(node["notices"])}
    for notice in sorted(first_of_each.values(), key=lambda notice: notice["time_s"] or 0.0)[:MAX_NOTICES]:
        yield "note", notice["text"]
    if node["poses"] and node.get("diagnosis"):
        yield "status", node["diagnosis"]
