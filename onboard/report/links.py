"""One link over a whole run: how it did, and the frames that the scrubber shows."""

import math
from typing import Any

import msgspec
import numpy as np

from onboard.beam.command import Limit
from onboard.report.causes import claimed_cause, measured_cause, radio_cause
from onboard.report.company import Marks, apart, command_at
from onboard.report.frames import Frames
from onboard.report.loop import LoopDigest, RadioSamples
from onboard.report.readings import Readings
from onboard.report.series import Histogram
from onboard.report.source import Source, Window
from onboard.report.troubles import Cause, Troubles
from onboard.scoring.collect import beam_track
from onboard.scoring.geodesy import Array, Track, offset_local
from onboard.scoring.link import HOLE_S, NEAREST_M, SETTLE_S, LinkSamples, in_hole, link_samples
from onboard.scoring.loop import WARNING_OUTAGE
from onboard.scoring.radio import Radio
from onboard.scoring.reading import LIMITS, STATES
from onboard.scoring.tracks import STALE_S, Flags, interpolate, rows

SILENCE = beam_track([])
GRID_S = 0.05  # where no reference gives the times
RADIO_GRID_S = 0.005  # with a radio in the loop: fine enough to meet each of its readings
STOPPING_S = 0.1  # a node's last commands turn its links off
LEAST_JUDGED_S = 5.0  # a run that leaves less than this after the warm-up is judged from its first tracking


class Tally:
    """Sums over both directions of the samples that count."""

    def __init__(self) -> None:
        self.samples = self.down = 0
        self.seconds = self.bad = 0.0
        self.snr = Histogram()
        self.troubles = Troubles()
        self._sums = {name: np.zeros(2) for name in ("power_mw", "width_az_deg", "outage")}

    def add(self, which: Flags, step_s: Array, commands: list[Track], snr_db: Array, bad: Flags) -> None:
        self.samples += int(which.sum())
        self.seconds += step_s[which].sum()
        self.bad += bad[:, which].mean(axis=0).sum()
        self.down += int(_down(commands)[which].sum())
        self.snr.add(snr_db[:, which])
        power_dbm = np.array([end["power_dbm"][which] for end in commands])
        for name, sums in self._sums.items():
            values = 10 ** (power_dbm / 10) if name == "power_mw" else np.array([end[name][which] for end in commands])
            sums += np.nansum(values), np.isfinite(values).sum()

    @property
    def bad_share(self) -> float:
        return self.bad / max(self.samples, 1)

    def mean(self, name: str) -> float | None:
        total, count = self._sums[name]
        return float(total / count) if count else None


class Sent:
    """The powers of every command of both ends, judged or not."""

    def __init__(self) -> None:
        self._count, self._sum_mw, self._peak_dbm = 0, 0.0, -math.inf

    def add(self, power_dbm: Array) -> None:
        power_dbm = power_dbm[np.isfinite(power_dbm)]
        self._count, self._sum_mw = self._count + len(power_dbm), self._sum_mw + float(np.sum(10 ** (power_dbm / 10)))
        self._peak_dbm = float(power_dbm.max(initial=self._peak_dbm))

    @property
    def mean_dbm(self) -> float | None:
        """Of the milliwatts."""
        return 10 * math.log10(self._sum_mw / self._count) if self._sum_mw else None

    @property
    def peak_dbm(self) -> float | None:
        return self._peak_dbm if self._count else None


class LinkDigest:
    """`ends` holds one node where the peer took no part in the run, as in the replay of one car's recording."""

    def __init__(self, ends: list[Source], names: tuple[str, str], bin_s: float, moments_s: Array) -> None:
        self.ends, self.names = ends, names
        self.comes_and_goes = has_choice(ends)
        self.marks = Marks(moments_s)
        self.target = min(end.beam.outage for end in ends)
        self.start_s = max(end.start_s for end in ends)
        self.end_s = min(end.end_s for end in ends) - STOPPING_S
        self.tracking_from_s = math.inf
        self.measured = Tally()  # by the SNR of a radio in the loop; with none, by the geometry where references allow
        self.claimed = Tally()  # by the commands alone, from the first tracking on
        self._unwarned = 0.0  # of the measured samples that were bad
        self.unjudged_down_s = 0.0  # with no beam, after the warm-up, where the references allow no judgement
        self.unjudged_limited_s = 0.0  # the same, with a limit
        self.sent = Sent()
        self.shared_s = 0.0  # while both ends ran, and were not apart by choice
        self.off_target_s = 0.0  # with a limit at either
        self.limits_s: dict[Limit, float] = {}
        self.unheard_s = 0.0  # with beams but no reading to judge them by, after the warm-up
        self.frames = Frames(bin_s)
        self.loop = LoopDigest(ends, names, bin_s) if any(end.in_loop for end in ends) else None
        self.by_radio = bool(self.loop and self.loop.senders)
        self.readings: dict[str, Readings] = {}  # by the name of the end whose radio measured them
        self._bin_s = bin_s
        self._judged_from_s = max(end.scored_from_s for end in ends)
        self._judged_to_s = min(end.reference_end_s for end in ends) - SETTLE_S
        self.warmed_up = self._judged_from_s <= min(self.end_s, self._judged_to_s) - LEAST_JUDGED_S
        if self.loop and self.by_radio and not self.loop.simulated:
            self.warmed_up = False  # A real radio's readings need no reference, so they count from the first tracking.

    def add(self, windows: list[Window], from_s: float, to_s: float) -> None:
        beams = [window.beams.get(self.names[1 - end], SILENCE) for end, window in enumerate(windows)]
        if self.comes_and_goes and not any(len(beam["time_s"]) for beam in beams):
            return
        for beam in beams:
            self.sent.add(beam["power_dbm"][(beam["time_s"] >= from_s) & (beam["time_s"] < to_s)])
        references = [window.reference for window in windows if window.reference]
        span_s = max(from_s, self.start_s), min(to_s, self.end_s)
        time_s, covered = _times(references, *span_s, self.by_radio)
        if len(time_s) < 2:
            return
        radios = [_patient(end.radio, beam) for end, beam in zip(self.ends, beams, strict=True)]
        commands = [command_at(beam, time_s, radio.stale_s) for beam, radio in zip(beams, radios, strict=True)]
        step_s = np.gradient(time_s).clip(max=HOLE_S)
        if self.comes_and_goes:
            self.marks.add_refusals(time_s, commands)
            if not (kept := ~apart(time_s, windows, beams, commands)).any():
                return
            time_s, covered, step_s = time_s[kept], covered[kept], step_s[kept]
            commands = [rows(end, kept) for end in commands]
        self._add_limits(step_s, commands)
        down = self._add_claims(time_s, step_s, commands)
        self._add_readings(windows, max(from_s, self.tracking_from_s), span_s[1])
        judged, true_snr_db = np.zeros(len(time_s), bool), np.full((2, len(time_s)), np.nan)
        warm = time_s >= (self._judged_from_s if self.warmed_up else self.tracking_from_s)
        bad = down & (time_s >= self.tracking_from_s)
        if covered.any() and not self.by_radio:
            samples = link_samples((references[0], references[1]), (beams[0], beams[1]), (radios[0], radios[1]), time_s)
            samples = msgspec.structs.replace(samples, commands=(commands[0], commands[1]))  # with their refusals
            judged = covered & warm & (time_s <= self._judged_to_s) & (samples.range_m >= NEAREST_M)
            self._add_truth(samples, judged, step_s)
            true_snr_db[:, covered] = samples.snr_db[:, covered]
            bad = np.where(judged, samples.out.any(axis=0), bad)
        more = None
        if loop := self.loop:
            radio = loop.samples(time_s, windows, commands, down)
            loop.add_states(time_s >= self.tracking_from_s, step_s, commands)
            loop.add_probes(windows, beams, span_s)
            more = radio.columns
            if self.by_radio:
                due = warm & self._in_reach(references, time_s, covered) if loop.simulated else warm
                judged, out = self._add_radio(loop, time_s, due, step_s, commands, radio)
                true_snr_db, bad = radio.snr_db, np.where(judged, out, bad)
        self.unjudged_down_s += step_s[down & warm & ~judged].sum()
        self.unjudged_limited_s += step_s[_limited(commands) & warm & ~judged].sum()
        self.frames.add(time_s, windows, commands, true_snr_db, covered=covered, judged=judged, bad=bad, more=more)
        self.marks.add(time_s, commands, bad)

    def close(self) -> None:
        self.measured.troubles.close()
        self.claimed.troubles.close()

    @property
    def outage(self) -> float:
        """The tables have the SNR at each command that was answered. A simulator also knows it in between."""
        return max(self.measured.bad_share, self._by_simulator("outage"))

    @property
    def unwarned_outage(self) -> float:
        return max(self._unwarned / max(self.measured.samples, 1), self._by_simulator("unwarned_outage"))

    @property
    def interference_outage(self) -> float:
        """What a simulator knows to have been out only through other links."""
        return self._by_simulator("interference_outage")

    @property
    def channels(self) -> list[str]:
        """The most used first."""
        return list(self.ends[0].facts["links"].get(self.names[1], {}).get("channels", ()))

    @property
    def tally(self) -> Tally:
        """The one that the verdict rests on."""
        return self.measured if self.measured.samples else self.claimed

    def plain(self, zero_s: float) -> dict[str, Any]:
        values, shares = self.tally.snr.cdf()
        return {
            "names": self.names,
            "measured": self.tally is self.measured,
            "states": STATES,
            "limits": LIMITS,
            "loop": self.loop
            and {
                "basis": ("simulated" if self.loop.simulated else "readings") if self.by_radio else None,
                "probes": [looks.plain(zero_s) for looks in self.loop.looks],
                "probes_bin_s": self.loop.looks[0].bin_s,
            },
            "target": self.target,
            "snr_min_db": self.ends[-1].radio.snr_min_db,
            "bin_s": self.frames.thinned.bin_s,
            "frames": self.frames.thinned.plain(zero_s, cut=self.comes_and_goes),
            "radio": [
                each and each.thinned.plain(zero_s, cut=self.comes_and_goes)
                for each in map(self.readings.get, self.names)
            ],
            "cdf": {"snr_db": values.round(1).tolist(), "share": [float(f"{share:.3g}") for share in shares]},
        }

    def _by_simulator(self, figure: str) -> float:
        return (self.loop and self.by_radio and self.loop.by_simulator(figure)) or 0.0

    def _add_readings(self, windows: list[Window], from_s: float, to_s: float) -> None:
        for end, window, peer in zip(self.ends, windows, reversed(self.names), strict=False):
            heard = window.readings.get(peer)
            if heard and (within := (heard["time_s"] >= from_s) & (heard["time_s"] < to_s)).any():
                if end.name not in self.readings:
                    self.readings[end.name] = Readings(end.radio.snr_min_db, self._bin_s)
                self.readings[end.name].add(rows(heard, within))

    def _add_unwarned(self, judged: Flags, out: Flags, senders: list[Track]) -> None:
        warned = np.array([(end["limited"] > 0) | (end["outage"] > WARNING_OUTAGE) for end in senders])
        self._unwarned += (out & ~warned)[:, judged].mean(axis=0).sum()

    def _add_limits(self, step_s: Array, commands: list[Track]) -> None:
        self.shared_s += step_s.sum()
        self.off_target_s += step_s[_limited(commands)].sum()
        for code, limit in enumerate(LIMITS[1:], 1):
            if (at_it := np.any([end["limit"] == code for end in commands], axis=0)).any():
                self.limits_s[limit] = self.limits_s.get(limit, 0.0) + step_s[at_it].sum()

    def _add_claims(self, time_s: Array, step_s: Array, commands: list[Track]) -> Flags:
        """Returns where an end had no beam."""
        tracking = np.all([end["tracking"] == 1 for end in commands], axis=0)
        self.tracking_from_s = min(self.tracking_from_s, time_s[tracking].min(initial=math.inf))
        counted = time_s >= self.tracking_from_s
        down = _down(commands)
        self.claimed.add(counted, step_s, commands, np.array([end["snr_db"] for end in commands]), ~tracking[None])
        self.claimed.troubles.add(
            time_s, counted & ~tracking, np.where(down, -np.inf, 0), lambda i: claimed_cause(self.names, commands, i)
        )
        return down

    def _in_reach(self, references: list[Track], time_s: Array, covered: Flags) -> Flags:
        """Where a simulated radio can be believed. It knows the cars only from their references."""
        if len(references) < 2:
            return np.ones(len(time_s), bool)
        apart_m = np.linalg.norm(offset_local(*(interpolate(reference, time_s) for reference in references)), axis=1)
        return np.asarray(covered & (time_s <= self._judged_to_s) & (apart_m >= NEAREST_M))

    def _add_radio(
        self, loop: LoopDigest, time_s: Array, due: Flags, step_s: Array, commands: list[Track], radio: RadioSamples
    ) -> tuple[Flags, Flags]:
        """Returns which samples were judged, and in which the link was out. One that lacks a reading is not judged."""
        snr_db, down = radio.snr_db[loop.senders], _down(commands)
        margin_db = snr_db - np.array([[self.ends[1 - sender].radio.snr_min_db] for sender in loop.senders])
        out = down | (margin_db < 0)
        judged = due & (out.any(axis=0) | np.isfinite(snr_db).all(axis=0))
        self.unheard_s += step_s[due & ~judged].sum()
        # A direction with no reading counts as out beside one that is.
        out = ~(margin_db >= 0)
        self.measured.add(judged, step_s, commands, snr_db, out)
        # With one end, its own commands stand for the peer's.
        self._add_unwarned(judged, out, [commands[min(sender, len(commands) - 1)] for sender in loop.senders])
        loop.add_judged(judged, commands, radio)
        margin_db = np.where(down, -np.inf, np.nan_to_num(margin_db, nan=np.inf))

        def explain(at: int) -> Cause:
            sender = loop.senders[int(margin_db[:, at].argmin())]
            return radio_cause(self.names, commands, at, sender, radio.snr_db.item(sender, at))

        self.measured.troubles.add(time_s, judged & out.any(axis=0), margin_db.min(axis=0), explain)
        return judged, np.asarray(out.any(axis=0))

    def _add_truth(self, samples: LinkSamples, judged: Flags, step_s: Array) -> None:
        self.measured.add(judged, step_s, list(samples.commands), samples.snr_db, samples.out)
        self._add_unwarned(judged, samples.out, list(samples.commands))
        needed_db = np.array([[end.radio.snr_min_db] for end in reversed(self.ends)])
        margin_db = np.nan_to_num(samples.snr_db - needed_db, nan=-np.inf, neginf=-np.inf).min(axis=0)
        self.measured.troubles.add(
            samples.time_s,
            judged & samples.out.any(axis=0),
            margin_db,
            lambda i: measured_cause(self.names, samples, i),
        )


def has_choice(ends: list[Source]) -> bool:
    """Whether an end had other peers to give its beams to."""
    return any(len(end.peers) > 1 for end in ends)


def _down(commands: list[Track]) -> Flags:
    return np.asarray(np.any([np.isnan(end["power_dbm"]) for end in commands], axis=0))


def _limited(commands: list[Track]) -> Flags:
    return np.asarray(np.any([end["limited"] > 0 for end in commands], axis=0))


def _patient(radio: Radio, beam: Track) -> Radio:
    """A node set to a low rate is not silent between its commands."""
    steps_s = np.diff(beam["time_s"])
    period_s = min(float(np.median(steps_s)), 1.0) if len(steps_s) > 2 else 0.0
    return msgspec.structs.replace(radio, stale_s=max(STALE_S, 1.5 * period_s))


def _times(references: list[Track], from_s: float, to_s: float, fine: bool) -> tuple[Array, Flags]:
    """The first reference's own times where both give a whole pose, an even grid elsewhere, and which is which."""
    step_s = RADIO_GRID_S if fine else GRID_S
    grid_s = from_s + step_s * np.arange(math.ceil(max(to_s - from_s, 0.0) / step_s))
    if len(references) < 2:
        return grid_s, np.zeros(len(grid_s), bool)

    def covered(time_s: Array) -> Flags:
        whole = np.ones(len(time_s), bool)
        for reference in references:
            whole &= np.isfinite(list(interpolate(reference, time_s).values())).all(axis=0)
            whole &= (time_s >= reference["time_s"][0]) & (time_s <= reference["time_s"][-1])
            whole &= ~in_hole(reference, time_s)
        return whole

    if fine:
        return grid_s, covered(grid_s)
    own_s = references[0]["time_s"]
    own_s = own_s[(own_s >= from_s) & (own_s < to_s)]
    time_s = np.sort(np.r_[own_s[covered(own_s)], grid_s[~covered(grid_s)]])
    return time_s, covered(time_s)
