"""The report's words and tables. They need no script to be read."""

import math
from typing import Any

from onboard.report.links import LinkDigest
from onboard.report.markup import Html, fragment, table, tag
from onboard.report.nodes import NodeDigest
from onboard.report.source import Source
from onboard.report.tables import NOTHING_DB
from onboard.report.taught import taught_card
from onboard.report.verdict import Verdict
from onboard.scoring.pose import UNITS
from onboard.support.figures import duration, percent, receiver_words, signed

OVERCONFIDENT_Z, CAUTIOUS_Z = 1.5, 0.5
MAX_IN_PROSE = 5  # sentences of a verdict. Of more, all but the first two make a list
# Key: the label, and the factor and unit that it is shown in.
LEARNED = {
    "mount_pitch_deg": ("Mounting pitch, nose up", 1, "°"),
    "mount_yaw_deg": ("Mounting yaw, to the left", 1, "°"),
    "time_offset_s": ("IMU stamps, early by", 1000, "ms"),
    "velocity_lag_s": ("GNSS velocity lag", 1000, "ms"),
    "gyro_bias_deg_s": ("Gyro bias", 1, "°/s"),
    "accel_bias_m_s2": ("Accelerometer bias", 1, "m/s²"),
    "accel_scale": ("Accelerometer scale error", 100, "%"),
    "gyro_coupling": ("Gyro coupling", 100, "%"),
    "wheel_scale": ("Wheel speed scale error", 100, "%"),
    "wheel_lag_s": ("Wheel speed lag", 1000, "ms"),
    "imu_ahead_of_axle_m": ("IMU ahead of the rear axle", 1, "m"),
    "imu_above_axle_m": ("IMU above the rear axle", 1, "m"),
    "slip_deg_per_m_s2": ("Rear sideslip", 1, "° per m/s²"),
    "dive_deg_per_m_s2": ("Pitch under acceleration", 1, "° per m/s²"),
}


def verdict_card(verdict: Verdict, link: LinkDigest | None = None, breaks: str = "") -> Html:
    in_prose = MAX_IN_PROSE if len(verdict.sentences) <= MAX_IN_PROSE else 2
    more = verdict.sentences[in_prose:]
    figures = (tag("div", tag("b", value), tag("span", label)) for value, label in verdict.figures)
    return tag(
        "section",
        tag("p", " ↔ ".join(link.names), class_="eyebrow") if link else "",
        tag("h2", verdict.headline),
        tag("p", " ".join(verdict.sentences[:in_prose])),
        tag("div", *figures, class_="figures") if verdict.figures else "",
        tag("ul", *(tag("li", sentence) for sentence in more)) if more else "",
        tag("p", verdict.basis, class_="muted basis") if verdict.basis else "",
        breaks,
        class_=f"card verdict {verdict.outcome.name.lower()}{' of-link' if link else ''}",
    )


def breaks_table(link: LinkDigest, zero_s: float, most: int) -> str:
    troubles, measured = link.tally.troubles, link.tally is link.measured
    rows = []
    for trouble in sorted(troubles.longest[:most], key=lambda trouble: trouble.start_s):
        at = f"{trouble.worst_s - zero_s:.3f}"
        short = "no beam" if math.isinf(trouble.margin_db) else f"{-trouble.margin_db:.1f} dB" if measured else "–"
        short = "not heard" if -math.inf < trouble.margin_db < NOTHING_DB / 2 else short
        lost = duration(trouble.samples * link.tally.seconds / link.tally.samples)
        rows.append(
            (tag("button", f"{trouble.start_s - zero_s:.1f} s", data_time=at), lost, short, trouble.cause.detail)
        )
    title = "When and why" if len(rows) == troubles.count else f"The {len(rows)} longest of {troubles.count} breaks"
    return fragment(tag("h3", title), table(("At", "Lost", "Short by", "At its worst"), rows, "breaks")) if rows else ""


def checks_card(checks: list[dict[str, Any]] | None) -> str:
    """What a bench asked of its unit under test."""
    chips = {True: tag("span", "passed", class_="chip good"), False: tag("span", "failed", class_="chip bad")}
    rows = [(chips[bool(check["passed"])], str(check["name"]), str(check["detail"])) for check in checks or ()]
    return _card("Checks", table(("Result", "Check", "Detail"), rows, "checks")) if rows else ""


def node_tables(node: NodeDigest, zero_s: float, most_events: int) -> Html:
    """What stands under a node's charts."""
    health = node.source.facts.get("health") or {}
    left = tag("div", _card("Accuracy", _accuracy(node)), _card("Counters", _counters(health)), class_="stack")
    right = tag("div", taught_card(node.source), _card("Learned calibration", _calibration(health)), class_="stack")
    return fragment(
        tag("div", left, right, class_="pair"), _card("Sensor events", _events(node.source, zero_s, most_events))
    )


def _card(title: str, content: Html) -> Html:
    return tag("section", tag("h3", title), content, class_="card")


def _nothing(text: str) -> Html:
    return tag("p", text, class_="muted")


def _accuracy(node: NodeDigest) -> Html:
    rows = []
    for axis, figures in node.accuracy().items():
        unit, z = " m" if UNITS[axis] == "m" else "°", figures["z"]
        sizes = (f"{figures[name]:.{2 if figures[name] >= 0.1 else 3}f}{unit}" for name in ("error", "sd"))
        rows.append((axis.capitalize(), *sizes, percent(figures["inside"]), fragment(f"{z:.2f} ", _honesty(z))))
    if not rows:
        return _nothing("Not known: no reference covers this node's poses after the warm-up.")
    note = _nothing("RMS values. z is error over sigma, 1 when honest. The reference's own errors count in it.")
    return fragment(table(("", "Error", "Sigma", "In 3σ", "z"), rows, "numbers"), note)


def _honesty(z: float) -> Html:
    if z > OVERCONFIDENT_Z:
        return tag("span", "overconfident", class_="chip bad")
    return tag("span", "cautious", class_="chip") if z < CAUTIOUS_Z else tag("span", "honest", class_="chip good")


def _calibration(health: dict[str, Any]) -> Html:
    learned = health.get("estimator", {}).get("learned") or health.get("calibration") or {}
    learned = {key: value for key, value in learned.items() if key not in health.get("radio", {}).get("learned", ())}
    if not learned:
        return _nothing("Nothing was learned by this node.")
    rows = []
    if not health.get("sensors", {}).get("wheels", True):
        learned = {key: value for key, value in learned.items() if not key.startswith("wheel_")}
    for key in [*(key for key in LEARNED if key in learned), *(key for key in learned if key not in LEARNED)]:
        label, factor, unit = LEARNED.get(key, (key, 1, ""))
        pairs = [
            (v, sd) for v, sd in zip(learned[key]["value"], learned[key]["sd"], strict=True) if None not in (v, sd)
        ]
        if any(sd for _, sd in pairs):
            decimals = 0 if unit == "ms" else 2
            values = (tag("span", f"{signed(factor * v, decimals)} ± {factor * sd:.{decimals}f}") for v, sd in pairs)
            rows.append((label, fragment(*values), unit))
    note = _nothing("At the end of the run, with sigmas. Three values are forward, left and up.")
    words = receiver_words(health.get("estimator", {}))
    fixes = _nothing(f"Fixes: {words}.") if words else ""
    return fragment(table(("", "Value", "Unit"), rows, "learned"), note, fixes)


def _events(source: Source, zero_s: float, most: int) -> Html:
    notices = source.facts["notices"]
    rows: list[tuple[str, str, str]] = [("", "input", note) for note in source.notes]
    for notice in notices[:most]:
        at = "start"
        if notice["time_s"] is not None:
            since = f"{notice['time_s'] - zero_s:z.1f}"
            at = tag("button", f"{since} s", data_time=since)
        rows.append((at, notice["topic"].partition(".")[0], notice["text"]))
    more = _nothing(f"{len(notices) - most} more are in summary.json.") if len(notices) > most else ""
    return fragment(table(("At", "Stage", "Event"), rows, "events"), more) if rows else _nothing("None.")


def _counters(health: dict[str, Any]) -> Html:
    counters = health.get("counters", {}).items()
    rows = [(key.replace(".", ": ", 1).replace(".", " ").replace("_", " "), f"{count:,}") for key, count in counters]
    return table(("", "Count"), rows, "numbers") if rows else _nothing("Nothing was refused or reset.")
