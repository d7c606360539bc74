"""A link as its radios had it: the SNR that they gave, their probes, and how often they lost each other."""

from collections import Counter

import msgspec
import numpy as np

from onboard.beam.command import Limit, LinkState
from onboard.report.company import either
from onboard.report.series import Histogram, Thinned
from onboard.report.source import Source, Window
from onboard.report.tables import NOTHING_DB
from onboard.scoring.geodesy import Array, Track, wrap_deg
from onboard.scoring.reading import LIMITS, STATES
from onboard.scoring.tracks import STALE_S, Flags, in_force

MOST_STALE_S = 0.5  # a slow radio's reading speaks for the time until its next, but no longer than this
PROBE_POINTS = 6  # frames of the link for each probe that the page keeps


class RadioSamples(msgspec.Struct, frozen=True):
    """With a row for each sender. The SNR is NaN where it is not known, and where an end had no beam."""

    snr_db: Array
    columns: list[Track]  # for the frames of each end


class LoopDigest:
    def __init__(self, ends: list[Source], names: tuple[str, str], bin_s: float) -> None:
        self._ends, self._names = ends, names
        self.simulated = all(end.simulated_radio for end in ends)
        # The ends whose signal the other end's radio reported.
        self.senders = [1 - at for at, end in enumerate(ends) if names[1 - at] in end.heard]
        self.seconds: Counter[str] = Counter()  # from the first tracking: "all", "searching", "blocked" and "unread"
        self.losses = 0
        self.probes_per_s = 0.0  # of one end, summed over the judged samples
        self.predicted = Histogram()
        self.looks = [Thinned(bin_s * PROBE_POINTS) for _ in ends]
        self._was_searching = False
        self._zero_s = min(min(end.reference_start_s, end.start_s) for end in ends)

    def samples(self, time_s: Array, windows: list[Window], commands: list[Track], down: Flags) -> RadioSamples:
        snr_db, columns = np.full((2, len(time_s)), np.nan), []
        for at, window in enumerate(windows):
            peer, heard_db = self._names[1 - at], np.full(len(time_s), np.nan)
            if readings := window.readings.get(peer):
                held = in_force(readings, time_s, _stale_s(readings))
                heard_db = held["snr_db"]
                snr_db[1 - at] = np.where(down, np.nan, held["true_snr_db"] if self.simulated else heard_db)
            probed_s = window.probes[peer]["time_s"] if peer in window.probes else time_s[:0]
            per_s = np.searchsorted(probed_s, time_s, "right") - np.searchsorted(probed_s, time_s - 1, "right")
            turn_deg = self._ends[at].turn_deg(commands[at]["panel"], time_s - self._zero_s)
            columns.append({"heard_db": heard_db, "probes_per_s": per_s.astype(float), "turn_deg": turn_deg})
        return RadioSamples(snr_db, columns)

    def add_states(self, counted: Flags, step_s: Array, commands: list[Track]) -> None:
        searching = counted & either(commands, "state", STATES.index(LinkState.SEARCHING))
        spans = {
            "all": counted,
            "searching": searching,
            "blocked": counted & either(commands, "state", STATES.index(LinkState.BLOCKED)),
            "unread": counted & either(commands, "limit", LIMITS.index(Limit.FEEDBACK)),
        }
        self.seconds.update({name: step_s[which].sum() for name, which in spans.items()})
        self.losses += int((searching & ~np.r_[self._was_searching, searching[:-1]]).sum())
        self._was_searching = bool(searching[-1])

    def add_judged(self, judged: Flags, commands: list[Track], samples: RadioSamples) -> None:
        self.probes_per_s += np.mean([end["probes_per_s"] for end in samples.columns], axis=0)[judged].sum()
        if len(commands) > 1:
            self.predicted.add(np.array([commands[sender]["snr_db"][judged] for sender in self.senders]))

    def add_probes(self, windows: list[Window], beams: list[Track], span_s: tuple[float, float]) -> None:
        """Each stretch of time keeps all the probes of one command: the one that looked furthest from its beam."""
        for at, (window, beam) in enumerate(zip(windows, beams, strict=True)):
            if not (probes := window.probes.get(self._names[1 - at])):
                continue
            within = (probes["time_s"] >= span_s[0]) & (probes["time_s"] < span_s[1])
            aimed = in_force(beam, probes["time_s"] + 1e-4, MOST_STALE_S)  # The tables round their times.
            looks = {
                "time_s": probes["time_s"],
                "aside_deg": wrap_deg(probes["azimuth_deg"] - aimed["azimuth_deg"]),
                "above_deg": probes["elevation_deg"] - aimed["elevation_deg"],
                "snr_db": probes["snr_db"].clip(min=NOTHING_DB),
            }
            reach_deg = np.hypot(looks["aside_deg"], looks["above_deg"])
            kept = within & np.isfinite(reach_deg)
            self.looks[at].add_groups({name: column[kept] for name, column in looks.items()}, reach_deg[kept])

    def by_simulator(self, figure: str) -> float | None:
        """The mean over both directions of one of the simulator's own figures, if it has judged them."""
        if not self.simulated or len(self._ends) < 2:
            return None
        links = (end.facts["links"].get(peer, {}) for end, peer in zip(self._ends, self._names[::-1], strict=True))
        values = [(link.get("judged") or {}).get(figure) for link in links]
        return None if None in values else sum(value or 0.0 for value in values) / 2


def _stale_s(readings: Track) -> float:
    steps_s = np.diff(readings["time_s"])
    return min(max(STALE_S, 3.5 * float(np.median(steps_s))), MOST_STALE_S) if len(steps_s) else STALE_S
