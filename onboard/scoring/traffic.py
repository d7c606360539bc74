"""Judges many links that come and go. Link time is that for which a command towards a peer is in force."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from onboard.scoring.loop import CAUSES, Judged, LinkTruth, judge_link, pooled, ratio
from onboard.support.figures import percent

NEAREST_M = 2.5  # Real cars come no closer, though those of a simulated convoy overlap at a stop.


class Traffic(msgspec.Struct, frozen=True):
    """Sums, so that runs can be pooled."""

    judged: Judged
    node_s: float  # the judged time of all the nodes together
    refusals: int  # commands that were off, as a wanted peer keeps no link
    causes: Counter[str]  # the samples with each warning
    sums: Counter[str]  # other samples, and levels in dB summed over samples
    worst_above_noise_db: float  # the highest mean of any one second

    def figures(self) -> dict[str, Any]:
        """Shares are of all link time. A figure that has no samples is None."""
        judged, sums, samples = self.judged, self.sums, self.judged.samples
        held = samples - judged.warned - judged.unwarned
        numbers = {
            "link_s": judged.judged_s,
            "links_per_node": ratio(judged.judged_s, self.node_s),
            "held_per_node": ratio(judged.judged_s * ratio(held, samples), self.node_s),
            "refusals_per_node_s": ratio(self.refusals, self.node_s),
            "outage": judged.outage,
            "unwarned_outage": judged.unwarned_outage,
            "outage_while_claimed": ratio(judged.unwarned, samples - judged.warned),
            **{
                name: ratio(sums[name], samples)
                for name in ("unwarned_one_sided", "unwarned_interference", "one_sided")
            },
            "warned": ratio(judged.warned, samples),
            "true_mean_power_dbm": judged.mean_power_dbm,
            "peak_power_dbm": judged.peak_power_dbm,
            "above_limit_db": judged.above_limit_db,
            "above_noise_db": ratio(sums["above_noise_db"], sums["above_noise"]),
            "worst_above_noise_db": self.worst_above_noise_db,
            "noise_rise_db": ratio(sums["noise_rise_db"], sums["above_noise"]),
            "probes_per_s": judged.probes_per_s,
        }
        warnings = {cause: count / samples for cause, count in self.causes.most_common()}
        return {name: value if math.isfinite(value) else None for name, value in numbers.items()} | {
            "warnings": warnings
        }


def judge_traffic(truths: Iterable[LinkTruth], node_s: float, refusals: int) -> Traffic:
    """Each truth holds only the samples at which its sender had a command in force."""
    parts, causes, sums = [], Counter[str](), Counter[str]()
    above_db, above = Counter[int](), Counter[int]()  # by the second
    for truth in truths:
        parts.append(judge_link(truth))
        causes += Counter(dict(zip(CAUSES[1:], np.bincount(truth.cause)[1:].tolist(), strict=False)))
        unwarned, one_sided, enough = truth.out & ~truth.warned, np.isnan(truth.snr_db), truth.above_noise_db >= 0
        columns = {
            "one_sided": one_sided,
            "unwarned_one_sided": unwarned & one_sided,
            "unwarned_interference": unwarned & enough,
            # A link that sends less than noise alone needs has given way, and would hide the others' race.
            "above_noise": enough,
            "above_noise_db": truth.above_noise_db[enough],
            "noise_rise_db": truth.noise_rise_db[enough],
        }
        sums.update({name: column.sum().item() for name, column in columns.items()})
        seconds, which = np.unique(truth.time_s[enough].astype(int), return_inverse=True)
        for total, weights in ((above_db, truth.above_noise_db[enough]), (above, None)):
            total.update(dict(zip(seconds.tolist(), np.bincount(which, weights).tolist(), strict=True)))
    worst_db = max((above_db[second] / count for second, count in above.items()), default=-math.inf)
    return Traffic(pooled(parts), node_s, refusals, causes, sums, worst_db)


def pooled_traffic(parts: Sequence[Traffic]) -> Traffic:
    causes, sums = Counter[str](), Counter[str]()
    for part in parts:
        causes.update(part.causes)
        sums.update(part.sums)
    node_s, refusals = sum(part.node_s for part in parts), sum(part.refusals for part in parts)
    worst_db = max(part.worst_above_noise_db for part in parts)
    return Traffic(pooled(part.judged for part in parts), node_s, refusals, causes, sums, worst_db)


_LINES = (
    ("link time judged", "link_s", "{:.0f} s"),
    ("links a node, on the air", "links_per_node", "{:.2f}"),
    ("  claimed and up", "held_per_node", "{:.2f}"),
    ("refusals a node and second", "refusals_per_node_s", "{:.2f}"),
    ("outage while claimed", "outage_while_claimed", "{:.1e}"),
    ("unwarned outage", "unwarned_outage", "{:.1e}"),
    ("  as the peer did not listen", "unwarned_one_sided", "{:.1e}"),
    ("  by interference", "unwarned_interference", "{:.1e}"),
    ("all outage", "outage", "{:.1e}"),
    ("kept by one end only", "one_sided", "%"),
    ("true mean power", "true_mean_power_dbm", "{:z.1f} dBm"),
    ("  above the limit", "above_limit_db", "{:z.1f} dB"),
    ("peak power", "peak_power_dbm", "{:z.1f} dBm"),
    ("above what noise needs", "above_noise_db", "{:.1f} dB"),
    ("  in the worst second", "worst_above_noise_db", "{:.1f} dB"),
    ("noise rise", "noise_rise_db", "{:.1f} dB"),
    ("warned", "warned", "%"),
)


def traffic_rows(columns: Sequence[Mapping[str, Any]]) -> Iterator[list[str]]:
    """For a person to read: a label, then a cell for each set of figures."""
    for label, name, form in _LINES:
        values = [figures[name] for figures in columns]
        yield [label, *("" if v is None else percent(v) if form == "%" else form.format(v) for v in values)]
    for cause in dict.fromkeys(cause for figures in columns for cause in figures["warnings"]):
        yield [f"  {cause}", *(percent(figures["warnings"].get(cause, 0.0)) for figures in columns)]
