"""What leads the report of several links: their verdict together, and a table with the worst first."""

from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import Any

from onboard.beam.command import Limit
from onboard.core.spending import pooled_spending
from onboard.report.links import LinkDigest
from onboard.report.markup import Html, fragment, table, tag
from onboard.report.source import Source
from onboard.report.verdict import Outcome, Verdict
from onboard.scoring.traffic import traffic_rows
from onboard.support.figures import duration, percent, signed

MAX_CAUSES = 3
WORDS = {
    "Interference": "Every beam on a channel also reaches the other links' receivers, mostly through side lobes. "
    "It adds to their noise, so they send more power.",
    "Gives way": "Where no powers could serve every link, the shorter links keep theirs. "
    "A longer one turns its power down, and says so.",
    "Channel": "Links on different channels do not disturb each other. The two ends choose one from beam.channels.",
    "Unserved": "A link needs both ends. A peer that has no room for one (beam.max_links) or does not want it "
    "(beam.peers) leaves the node that asked unserved, and that node stays quiet.",
    "Unwarned": "Outage while the commands claimed to hold the target. Nobody could see it coming.",
}


class Standing(Enum):
    """The gravest first, with its label, its colour, and what is said of several."""

    UNWARNED = "out, unwarned", "bad", "missed the target with no warning"
    DOWN = "down", "bad", "broke, or never came up"
    WARNED = "out, but warned", "warn", "missed the target only with warning"
    GAVE_WAY = "gave way", "yields", "gave way to others"
    UNPROVEN = "not proven", "", "could not be judged in full"
    HELD = "held", "good", "held"


Judged = list[tuple[Verdict, LinkDigest]]


def standing(verdict: Verdict, link: LinkDigest) -> Standing:
    if verdict.outcome is not Outcome.FAILED:
        return Standing.HELD if verdict.outcome is Outcome.HELD else Standing.UNPROVEN
    if not link.measured.samples:
        return Standing.DOWN
    if link.unwarned_outage > link.target:
        return Standing.UNWARNED
    return Standing.GAVE_WAY if _main_limit(link) is Limit.INTERFERENCE else Standing.WARNED


def worst_first(judged: Judged) -> Judged:
    def rank(pair: tuple[Verdict, LinkDigest]) -> tuple[float, ...]:
        link = pair[1]
        lost_s = link.unwarned_outage * link.measured.seconds, link.outage * link.measured.seconds, link.shared_s
        return list(Standing).index(standing(*pair)), *(-seconds for seconds in lost_s)

    return sorted(judged, key=rank)


def overall_verdict(judged: Judged, sources: list[Source], traffic: dict[str, Any] | None) -> Verdict:
    """`traffic` is a simulated radio's own count over all links, which then gives the outage."""
    links, counts = [link for _, link in judged], Counter(standing(*pair) for pair in judged)
    outcome, target = max(verdict.outcome for verdict, _ in judged), min(link.target for link in links)
    told = "; ".join(f"{counts[kind]} {kind.value[2]}" for kind in reversed(Standing) if counts[kind])
    counted = f"{len(links)} link{'s' * (len(links) > 1)}"
    headline, sentences, figures = f"Of {counted}, {told}.", [], []
    linked_s, judged_s = sum(link.shared_s for link in links), sum(link.measured.seconds for link in links)
    if judged_s:
        outage = sum(link.outage * link.measured.seconds for link in links) / judged_s
        unwarned = sum(link.unwarned_outage * link.measured.seconds for link in links) / judged_s
        if traffic and traffic["link_s"]:
            outage, unwarned, judged_s = traffic["outage"], traffic["unwarned_outage"], traffic["link_s"] / 2
        figures += [(percent(unwarned), f"unwarned outage; target {percent(target)}"), (percent(outage), "all outage")]
    if judged_s and outcome is Outcome.FAILED:
        # A link of a few seconds misses the target by its first search alone, so the count says little.
        sentences.append(headline)
        if unwarned <= target:
            outcome = Outcome.UNPROVEN
        headline = f"{counted}, up for {percent(1 - outage)} of the time. Unwarned outage "
        headline += "met the target." if unwarned <= target else f"was {unwarned / target:.1f} times the target."
    sent = pooled_spending(link for source in sources for link in source.facts["links"].values())
    if sent["sent"]:
        mean, peak = (f"{signed(sent[name], 1)} dBm" for name in ("true_mean_power_dbm", "peak_power_dbm"))
        figures += [(mean, "mean power"), (peak, "peak power")]
    if linked_s:
        gave_way_s = sum(link.limits_s.get(Limit.INTERFERENCE, 0.0) for link in links)
        figures.append((percent(gave_way_s / linked_s), "of the time giving way"))
    sentences += [*_causes(links, traffic), *_channels(sources), *_unserved(sources)]
    return Verdict(outcome, headline, sentences, figures, _basis(links, linked_s, judged_s))


def _causes(links: list[LinkDigest], traffic: dict[str, Any] | None) -> Iterator[str]:
    lost_s: Counter[str] = Counter()
    for tally in (link.tally for link in links if link.measured.samples or not link.warmed_up):
        step_s = tally.seconds / max(tally.samples, 1)
        lost_s.update({kind: samples * step_s for kind, samples in tally.troubles.samples_by_kind.items()})
    if traffic and traffic["one_sided"]:
        lost_s["one end waited for the other to agree"] = traffic["one_sided"] * traffic["link_s"] / 2
    if lost_s:
        causes = "; ".join(f"{kind} ({duration(seconds)})" for kind, seconds in lost_s.most_common(MAX_CAUSES))
        yield f"Where a link was out, {causes}."
    if traffic and traffic["unwarned_interference"]:
        share = traffic["unwarned_interference"] / traffic["unwarned_outage"]
        yield f"Interference that no command foresaw caused {percent(share)} of the unwarned outage."


def _channels(sources: list[Source]) -> Iterator[str]:
    counts: Counter[str] = Counter()
    for source in sources:
        for link in source.facts["links"].values():
            counts.update(link["channels"])
    if len(counts) > 1:
        shares = (f"{name} ({counts[name] / counts.total():.0%})" for name in sorted(counts, key=int))
        yield f"The links used channels {', '.join(shares)}."
    else:
        yield "All links shared one channel."


def _unserved(sources: list[Source]) -> Iterator[str]:
    if count := sum(map(bool, map(_refusers, sources))):
        yield f"{count} of the {len(sources)} nodes wanted a link that the peer never served."


def _refusers(source: Source) -> list[str]:
    """The peers that never served it."""
    return [peer for peer, link in source.facts["links"].items() if link["unserved"] and not link["tracking"]]


def _basis(links: list[LinkDigest], linked_s: float, judged_s: float) -> str:
    text = "No outage could be judged: that takes references, or a radio's readings."
    if judged_s:
        text = f"Outage is pooled over the {duration(judged_s)} that could be judged, of {duration(linked_s)} of links."
        if not any(link.by_radio for link in links):
            text += " The SNR is computed for each link alone, with no interference: --simulated-radio would count it."
        elif any(link.loop and link.loop.simulated for link in links):
            text += " The radio is simulated."
    return f"{text} Time between links is left out. Power is conducted, and its mean is of every command's milliwatts."


def overview_card(judged: Judged, detailed: int, sources: list[Source], traffic: dict[str, Any] | None) -> Html:
    """The first `detailed` links have a row."""
    header = "Link", "Verdict", "Unwarned", "All outage", "Linked", "Mean power", "Channel", "Most of the outage"
    rows = [_row(number, *pair) for number, pair in enumerate(judged[:detailed])]
    more = f" The {len(judged) - detailed} best have no row, and count in the figures." * (len(judged) > detailed)
    refused = [(source.name, ", ".join(peers)) for source in sources if (peers := _refusers(source))]
    words = (fragment(tag("dt", word), tag("dd", meaning)) for word, meaning in WORDS.items())
    return tag(
        "section",
        tag("h3", "Links, the worst first"),
        table(header, rows, "links"),
        tag("p", f"Choose a link to see it below.{more}", class_="muted"),
        _folded("Wanted, but never served", table(("Node", "Was not served by"), refused, "refused"))
        if refused
        else "",
        _folded("The simulated radio's figures, over every beam on the air", _traffic(traffic)) if traffic else "",
        _folded("What the words mean", tag("dl", *words)),
        class_="card",
        id="links",
    )


def _traffic(figures: dict[str, Any]) -> Html:
    rows = [(label.replace("  ", "\u2003"), cell) for label, cell in traffic_rows([figures])]
    return table(("", "All links"), rows, "numbers traffic")


def _folded(title: str, content: Html) -> Html:
    return tag("details", tag("summary", title), content)


def _row(number: int, verdict: Verdict, link: LinkDigest) -> list[str]:
    words, tone, _ = standing(verdict, link).value
    outages = [percent(share) if link.measured.samples else "–" for share in (link.unwarned_outage, link.outage)]
    kinds = link.tally.troubles.samples_by_kind
    return [
        tag("button", " ↔ ".join(link.names), data_link=str(number)),
        tag("span", words, class_=f"chip {tone}"),
        *outages,
        duration(link.shared_s),
        "–" if link.sent.mean_dbm is None else f"{signed(link.sent.mean_dbm, 1)} dBm",
        ", ".join(link.channels) or "–",
        kinds.most_common(1)[0][0] if kinds and verdict.outcome is Outcome.FAILED else "",
    ]


def _main_limit(link: LinkDigest) -> Limit | None:
    return max(link.limits_s, key=link.limits_s.__getitem__, default=None)
