"""An antenna that can form only the beams of its codebook, on one panel or several."""

import bisect
import functools
import math

import numpy as np

from onboard.beam.antennas.codebook import Beam
from onboard.beam.antennas.lobe import DB, FALL, MAIN_LOBE, Cost, Lobe, Offer, envelope, promised_lobe, shortfall_db
from onboard.beam.antennas.side_lobes import side_lobes_of
from onboard.beam.line_of_sight.geometry import AZ, EL, LineOfSight, Pair, angles_of
from onboard.beam.link import BeamLink
from onboard.beam.reasons import Reason
from onboard.core.neighbour import Promise
from onboard.geometry.rotation import matrix_from_quat, quat_from_rotvec, wrap
from onboard.geometry.vector import Vec3, add, apply, scale, sub
from onboard.support.jit import Array, kernel
from onboard.support.journal import Journal
from onboard.support.record import Record

FIT = 0.94  # a Gaussian this much narrower lies under a uniform array's pattern all across MAIN_LOBE
REACH = 1 / math.sqrt(2 * FALL)  # the error, in widths, for which a width is the best one
TAIL = 1.5  # the errors that matter end at this many times that reach
NULL_DB = 90.0  # for each squared width by which they would pass the main lobe: keeps the choice away from nulls
CANDIDATES = 3
JITTER = 0.4  # sigmas by which a new fix may move the estimated direction
SLOP = math.radians(0.5)  # and how far the direction may stray from its present rate, while a promise lasts
SLOP_RATE = math.radians(3.0)  # rad/s


class Row(Record):
    """A Beam of the codebook as the kernels read it, in radians."""

    azimuth: float
    elevation: float
    width_az: float
    width_el: float
    gain_db: float
    place_m: Vec3


@functools.lru_cache(maxsize=64)
def _owed(*promises: Promise) -> Array:
    """A Lobe on each row."""
    return np.array([promised_lobe(promise) for promise in promises]).reshape(-1, len(Lobe._fields))


@kernel
def _keeps(lobe: Lobe, owed: Array) -> bool:
    for i in range(len(owed)):
        if not shortfall_db(lobe, Lobe(owed[i, 0], owed[i, 1], owed[i, 2], owed[i, 3], owed[i, 4])) <= 0:
            return False
    return True


@kernel
def _lobe(beam: Row, toward: Pair) -> Lobe:
    offset_az, offset_el = beam.azimuth - toward[AZ], beam.elevation - toward[EL]
    offset_az = wrap(offset_az) if abs(offset_az) > math.pi else offset_az
    return Lobe(beam.gain_db, FIT * beam.width_az, FIT * beam.width_el, offset_az, offset_el)


@kernel
def _peer_in_body(los: LineOfSight, antenna_m: Vec3) -> Vec3:
    flat = math.cos(los.elevation)
    toward = flat * math.cos(los.azimuth), flat * math.sin(los.azimuth), math.sin(los.elevation)
    return add(antenna_m, scale(toward, los.range_m))


@kernel
def _try_beam(table: Array, row: int, los_data: Array, seen_from_m: Vec3, owed: Array) -> tuple[Lobe, bool]:
    """A row's lobe towards the peer, and whether it keeps our promises."""
    beam = Row(table[row])
    lobe = _lobe(beam, angles_of(sub(_peer_in_body(LineOfSight(los_data), seen_from_m), beam.place_m)))
    return lobe, _keeps(lobe, owed)


@kernel
def null_risk_db(lobe: Lobe, tail: Pair) -> float:
    past_az = max(FIT * (abs(lobe.offset_az) + tail[AZ]) / lobe.width_az - MAIN_LOBE, 0.0)
    past_el = max(FIT * (abs(lobe.offset_el) + tail[EL]) / lobe.width_el - MAIN_LOBE, 0.0)
    return NULL_DB * (past_az * past_az + past_el * past_el)


@kernel
def rough_cost_db(lobe: Lobe, reach: Pair) -> float:
    """Minus the gain at this pointing error, on the worse side."""
    off_az = (abs(lobe.offset_az) + reach[AZ]) / lobe.width_az
    off_el = (abs(lobe.offset_el) + reach[EL]) / lobe.width_el
    return DB * FALL * (off_az**2 + off_el**2) - lobe.gain_db


@kernel
def _shortlist(table: Array, los: LineOfSight, seen_from_m: Vec3, reach: Pair, tail: Pair, owed: Array) -> list[int]:
    """The likeliest rows, and then the likeliest that keeps `owed`, or −1."""
    peer_m = _peer_in_body(los, seen_from_m)
    toward, place_m = angles_of(peer_m), (0.0, 0.0, 0.0)
    best, keeping, keeping_db = [(math.inf, 0)] * CANDIDATES, -1, math.inf
    for row in range(len(table)):
        beam = Row(table[row])
        if beam.place_m != place_m:
            toward, place_m = angles_of(sub(peer_m, beam.place_m)), beam.place_m
        lobe = _lobe(beam, toward)
        cost_db = rough_cost_db(lobe, reach)
        if cost_db > best[-1][0] and cost_db > keeping_db:
            continue
        cost_db += null_risk_db(lobe, tail)
        if cost_db < keeping_db and _keeps(lobe, owed):
            keeping, keeping_db = row, cost_db
        entry = cost_db, row
        for i in range(CANDIDATES):
            if entry[0] < best[i][0]:
                best[i], entry = entry, best[i]
    return [row for _, row in best] + [keeping]


@kernel
def _swept(lobe: Lobe, los_data: Array, life_s: float, parallax: float) -> Lobe:
    """The lobe with the largest offsets that it may come to have within `life_s`."""
    los, offsets = LineOfSight(los_data), [lobe.offset_az, lobe.offset_el]
    for axis in (AZ, EL):
        drift = max(abs(offsets[axis]), abs(offsets[axis] - los.rates[axis] * life_s))
        offsets[axis] = min(drift + JITTER * los.sds[axis] + SLOP + SLOP_RATE * life_s + parallax, math.pi)
    return Lobe(lobe.gain_db, lobe.width_az, lobe.width_el, offsets[AZ], offsets[EL])


@kernel
def _turn_rows(nominal: Array, mount: Array, turned: Array) -> None:
    body_from_panel = matrix_from_quat(quat_from_rotvec((mount[0], mount[1], mount[2])))
    for row in range(len(nominal)):
        beam, out = Row(nominal[row]), Row(turned[row])
        flat = math.cos(beam.elevation)
        peak = flat * math.cos(beam.azimuth), flat * math.sin(beam.azimuth), math.sin(beam.elevation)
        out.azimuth, out.elevation = angles_of(apply(body_from_panel, peak))


class PanelAntenna:
    limits = (math.radians(0.1), math.tau)  # of the widths to wish for

    def __init__(self, beams: list[Beam], hysteresis_db: float, journal: Journal) -> None:
        self.beams, self._hysteresis_db, self._journal = beams, hysteresis_db, journal
        angles = np.radians([(b.azimuth_deg, b.elevation_deg, b.width_az_deg, b.width_el_deg) for b in beams])
        self.nominal = np.column_stack([angles, [(b.gain_db, *b.place_m) for b in beams]])
        self._table = self.nominal.copy()  # with each panel turned as it has been found to be
        self.numbers = sorted({beam.panel for beam in beams})
        panels = [beam.panel for beam in beams]
        self.spans = [(bisect.bisect_left(panels, n), bisect.bisect_right(panels, n)) for n in self.numbers]  # of rows
        self._mounts = np.zeros((len(self.numbers), 3))
        weakest = min(beams, key=lambda beam: beam.gain_db)
        width_az, width_el = math.radians(weakest.width_az_deg), math.radians(weakest.width_el_deg)
        self.widest = Lobe(weakest.gain_db, FIT * width_az, FIT * width_el, width_az / 2, width_el / 4)
        self.place_m = beams[0].place_m
        self.highest_gain_db = max(beam.gain_db for beam in beams)
        self._side_lobes: dict[tuple[int, float], tuple[float, ...]] = {}  # worked out when first asked for

    def side_lobes_db(self, row: int, default_db: float) -> tuple[float, ...]:
        """The highest gain outside the main lobe, against the peak, in each of the codebook's SECTORS."""
        if (row, default_db) not in self._side_lobes:
            self._side_lobes[row, default_db] = side_lobes_of(self.beams[row], default_db)
        return self._side_lobes[row, default_db]

    def panel_of(self, row: int) -> int:
        """Counted from 0."""
        return self.numbers.index(self.beams[row].panel) if row >= 0 else 0

    def align(self, mounts: Array) -> None:
        if (mounts != self._mounts).any():
            self._mounts = mounts.copy()
            for (first, end), mount in zip(self.spans, mounts, strict=True):
                _turn_rows(self.nominal[first:end], mount, self._table[first:end])

    def choose(self, link: BeamLink, los: LineOfSight, widths: Pair, cost: Cost | None, life_s: float) -> Offer:
        """Take the best beam that keeps our promises. Returns what to promise next, so as to reach the best of all.

        Without a `cost`, the best beam is the one most like these widths.
        """
        # While a promise lasts the direction moves on, and the peer pays for that too.
        sweep = [abs(rate) * life_s / 2 if cost else 0.0 for rate in los.rates.tolist()]
        reach = REACH * widths[AZ] + sweep[AZ], REACH * widths[EL] + sweep[EL]
        tail = (TAIL * REACH * widths[AZ], TAIL * REACH * widths[EL]) if cost else (0.0, 0.0)
        owed, lobes, costs_db, keeping = _owed(*link.promises), {}, {}, []
        for row in sorted({*_shortlist(self._table, los, link.antenna_m, reach, tail, owed), link.row} - {-1}):
            lobes[row], keeps = _try_beam(self._table, row, los.data, link.antenna_m, owed)
            ahead = _swept(lobes[row], los.data, life_s, 0.0) if cost else lobes[row]
            cost_db = cost(ahead) + null_risk_db(ahead, tail) if cost else rough_cost_db(ahead, reach)
            costs_db[row] = cost_db + self._switching_db(link.row, row)
            keeping += [row] if keeps else []
        wanted = min(costs_db, key=costs_db.__getitem__)
        link.row = row = min(keeping, key=costs_db.__getitem__, default=wanted)
        link.lobe, link.antenna_m, link.peak_gain_db = lobes[row], self.beams[row].place_m, self.beams[row].gain_db
        if not keeping:
            self._journal.count(Reason.PROMISE_BROKEN)
            link.promises.clear()

        # Until we change panels the peer aims between the two. Its miss costs about what the same offset of ours would.
        other_m = self.beams[wanted].place_m
        parallax = min(math.dist(link.antenna_m, other_m) / 2 / los.range_m, 1.0)
        now = _swept(lobes[row], los.data, life_s, parallax)
        then = now if wanted == row else _swept(lobes[wanted], los.data, life_s, parallax)
        return envelope(now, then), scale(add(link.antenna_m, other_m), 0.5)

    def follow(self, link: BeamLink, los: LineOfSight) -> bool:
        """Note how far off the beam in use now is. Returns whether it still keeps our promises."""
        link.lobe, keeps = _try_beam(self._table, link.row, los.data, link.antenna_m, _owed(*link.promises))
        return keeps

    def _switching_db(self, in_use: int, row: int) -> float:
        """Leaving the beam in use costs the hysteresis, and leaving its panel as much again."""
        if in_use < 0 or row == in_use:
            return 0.0
        return self._hysteresis_db * (1 + (self.beams[row].panel != self.beams[in_use].panel))


@kernel
def uncovered(lobe: Lobe, los_data: Array) -> float:
    """The chance that the peer lies a full width or more off the beam's centre, where a real array has its nulls."""
    chance, sds = 0.0, LineOfSight(los_data).sds
    for width, offset, sd in ((lobe.width_az, lobe.offset_az, sds[AZ]), (lobe.width_el, lobe.offset_el, sds[EL])):
        for side in (offset, -offset):
            chance += math.erfc((width / FIT - side) / (sd * math.sqrt(2))) / 2
    return min(chance, 1.0)
