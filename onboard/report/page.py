"""From an output folder to the page."""

import json
import math
import string
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Any

from onboard.report.company import moments_of
from onboard.report.links import LinkDigest, has_choice
from onboard.report.markup import Html, fragment, plotly_js, script_json, tag
from onboard.report.nodes import NodeDigest, places_on_map
from onboard.report.overview import Judged, overall_verdict, overview_card, worst_first
from onboard.report.sections import breaks_table, checks_card, node_tables, verdict_card
from onboard.report.source import Source
from onboard.report.verdict import Outcome, Verdict, link_verdict, linkless_verdict
from onboard.scoring.geodesy import Array
from onboard.support.figures import duration
from onboard.support.files import read_text, write_atomically

WINDOW_BUDGET_S, LEAST_WINDOW_S = 240.0, 20.0  # of all nodes' tables in memory at once; and of each
LONGEST_SILENCE_S = 3600.0  # a shorter one counts against the links; a longer one lies between drives, and is skipped
MAX_FRAMES = 7200  # a link
FRAME_BUDGET = 20_000  # for all links together: about 5 MB
MAX_POINTS = 2000  # an axis of a node
POINT_BUDGET = 12_000  # for that axis of all nodes together
MAX_DETAILED = 250  # links with a row, a verdict and charts
BREAK_BUDGET, EVENT_BUDGET, MAX_EVENTS = 1000, 2000, 300  # rows: of all links, of all nodes, and of one


def write_report(out_dir: Path) -> Path:
    """Reads what `RunWriter` left in the folder."""
    library = plotly_js("the report")
    summary = json.loads(read_text(out_dir / "summary.json", "the run's summary"))
    sources = {name: Source(out_dir, name, facts, summary.get("radio")) for name, facts in summary["nodes"].items()}
    everyone = list(sources.values())
    zero_s = min(source.start_s for source in everyone)
    moments_s = moments_of(zero_s, max(source.end_s for source in everyone))
    zero_s = zero_s if math.isfinite(zero_s) else 0.0
    nodes, pairs = digest(sources, moments_s)
    links = [link for link in pairs if link.shared_s or not link.comes_and_goes]
    judged = worst_first([(link_verdict(link, zero_s), link) for link in links])
    most_breaks = max(BREAK_BUDGET // max(len(links), 1), 5)
    cards = [
        verdict_card(verdict, link, breaks_table(link, zero_s, most_breaks)) for verdict, link in judged[:MAX_DETAILED]
    ]
    several, traffic = bool(links) and len(pairs) > 1, (summary.get("radio") or {}).get("traffic")
    leads = list(_alarms(judged, everyone, summary.get("checks") or []))
    leads += [overall_verdict(judged, everyone, traffic)] if several else []
    data = {
        "links": [link.plain(zero_s) for _, link in judged[:MAX_DETAILED]],
        "nodes": [node.plain(zero_s) for node in nodes],
        "map": _map(nodes, pairs, moments_s - zero_s) if several and len(nodes) > 1 else None,
    }
    most_events = min(MAX_EVENTS, EVENT_BUDGET // len(nodes))
    page = string.Template(_static(__package__, "report.html")).substitute(
        title=fragment(f"Link report: {', '.join(sources) if len(sources) <= 5 else f'{len(sources)} nodes'}"),
        about=_about(summary, everyone, zero_s),
        lead=fragment(*map(verdict_card, leads)),
        overview=overview_card(judged, MAX_DETAILED, everyone, traffic) if several else "",
        verdicts=fragment(*cards, checks_card(summary.get("checks"))),
        nodes=fragment(*(tag("div", node_tables(node, zero_s, most_events), class_="node stack") for node in nodes)),
        data=script_json(data),
        style=_static("onboard.service.status", "theme.css") + _static(__package__, "report.css"),
        plotly=library,
        script="".join(_static("onboard.service.status", name) for name in ("overhead.js", "loop.js"))
        + "".join(_static(__package__, name) for name in ("charts.js", "route.js", "map.js", "report.js")),
    )
    write_atomically(out_dir / "report.html", page.encode())
    return out_dir / "report.html"


def digest(sources: dict[str, Source], moments_s: Array) -> tuple[list[NodeDigest], list[LinkDigest]]:
    """One pass over all tables, a window of time at a go."""
    nodes = [
        NodeDigest(source, min(MAX_POINTS, POINT_BUDGET // len(sources)), moments_s) for source in sources.values()
    ]
    pairs = _pairs(sources)
    linked_s = {names: _linked_s(ends, names) for names, ends in pairs.items()}
    frame_s = sum(linked_s.values()) / FRAME_BUDGET
    links = [
        LinkDigest(ends, names, max(frame_s, linked_s[names] / MAX_FRAMES), moments_s) for names, ends in pairs.items()
    ]
    from_s = min(source.start_s for source in sources.values())
    while from_s <= max(source.end_s for source in sources.values()):
        to_s = from_s + max(WINDOW_BUDGET_S / max(len(sources), 2), LEAST_WINDOW_S)
        windows = {name: source.window(from_s, to_s) for name, source in sources.items()}
        for node in nodes:
            node.add(windows[node.source.name], from_s, to_s)
        for link in links:
            link.add([windows[end.name] for end in link.ends], from_s, to_s)
        next_s = min(source.next_row_s(to_s) for source in sources.values())
        from_s = next_s if to_s + LONGEST_SILENCE_S < next_s < math.inf else to_s
    for link in links:
        link.close()
    return nodes, links


def _pairs(sources: dict[str, Source]) -> dict[tuple[str, str], list[Source]]:
    """The names of each link's two ends, and those of them that were nodes of the run."""
    pairs: dict[tuple[str, str], list[Source]] = {}
    for name, source in sources.items():
        for peer in source.peers:
            if peer not in sources:
                pairs[name, peer] = [source]
            elif not {(name, peer), (peer, name)} & pairs.keys():
                first, second = sorted(
                    (source, sources[peer]), key=lambda end: end.is_mast
                )  # The route is the first's.
                pairs[first.name, second.name] = [first, second]
    return pairs


def _linked_s(ends: list[Source], names: tuple[str, str]) -> float:
    """The time that a link's frames must cover."""
    if not has_choice(ends):
        return max(min(end.end_s for end in ends) - max(end.start_s for end in ends), 0.0)
    links = (end.facts["links"].get(peer, {}) for end, peer in zip(ends, reversed(names), strict=False))
    return float(max(link.get("sent_s", 0.0) for link in links))


def _alarms(judged: Judged, sources: list[Source], checks: list[dict[str, Any]]) -> Iterator[Verdict]:
    """What goes before any link's verdict."""
    if failed := [str(check["name"]) for check in checks if not check["passed"]]:
        yield Verdict(
            Outcome.FAILED, f"{len(failed)} of {len(checks)} checks failed.", [f"Failed: {', '.join(failed)}."]
        )
    if not judged or any(source.starved for source in sources):
        yield linkless_verdict(sources)


def _map(nodes: list[NodeDigest], pairs: list[LinkDigest], time_s: Array) -> dict[str, Any]:
    marked = [{"names": pair.names, "runs": runs} for pair in pairs if (runs := pair.marks.runs())]
    return {"time_s": time_s.round(2).tolist(), "nodes": places_on_map(nodes), "pairs": marked}


def _about(summary: dict[str, Any], sources: list[Source], zero_s: float) -> Html:
    facts = [f"v2x-onboard {summary['release']} {summary.get('command', '')}".strip()]
    if zero_s:
        facts.append(f"{datetime.fromtimestamp(zero_s, UTC):%Y-%m-%d %H:%M:%S} UTC")
        facts.append(duration(max(source.end_s for source in sources) - zero_s))
    facts.append(f"policy {' and '.join(sorted({source.beam.policy for source in sources}))}")
    if kinds := sorted({source.beam.feedback for source in sources} - {"none"}):
        facts.append(f"feedback {' and '.join(kinds)}")
    if "latency_s" in summary:
        facts.append(f"messages {1000 * summary['latency_s']:g} ms late, {100 * summary.get('loss', 0):g}% lost")
    chips = ["simulated drive"] if any(source.simulated for source in sources) else []
    chips += ["simulated radio"] if any(source.simulated_radio for source in sources) else []
    if gap_s := summary.get("peer_gap_s"):
        chips.append(f"twin is the same car {gap_s:g} s later, with the same errors")
    return fragment(*(tag("span", fact) for fact in facts), *(tag("span", chip, class_="chip warn") for chip in chips))


def _static(package: str, name: str) -> str:
    return (resources.files(package) / "static" / name).read_text(encoding="utf-8")
