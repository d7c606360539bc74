"""The beams that the closed loop may command and probe with, where the antenna has only the rows of a codebook."""

import math

import numpy as np

from onboard.beam.alignment import Alignment, vec
from onboard.beam.antennas.lobe import MAIN_LOBE, Lobe
from onboard.beam.antennas.panels import FIT, REACH, TAIL, PanelAntenna, Row, null_risk_db, rough_cost_db
from onboard.beam.command import Probe
from onboard.beam.line_of_sight.geometry import AZ, EL, Pair
from onboard.beam.tracking.beams import PROBE_SIGMAS, Formed, Plan, teaching
from onboard.beam.tracking.receiver import Receiver
from onboard.beam.tracking.track import MOUNT, STATES, Sighting, Track, sight_from
from onboard.geometry.rotation import wrap
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array, kernel

TAIL_SIGMAS = 3.3  # of the pointing error, which a beam must cover
FLANK = 0.55  # in widths: further out a real array may already be near its null
LEAN = 0.3  # in widths: far enough for a codebook to have another beam there
FAR_LEAN = 0.42  # and far enough to show a main lobe
ANY_WIDTHS = (math.inf, math.inf)


@kernel
def _lobe(beam: Row, azimuth: float, elevation: float, fit: float) -> Lobe:
    offset_az = beam.azimuth - azimuth
    offset_az = wrap(offset_az) if abs(offset_az) > math.pi else offset_az
    return Lobe(beam.gain_db, fit * beam.width_az, fit * beam.width_el, offset_az, beam.elevation - elevation)


@kernel
def _cheapest(table: Array, first: int, end: int, toward: Pair, reach: Pair, widest: Pair) -> tuple[float, int]:
    """Of these rows up to `widest`, the one with the most gain at `reach` from a direction, and minus that gain."""
    best, least_db, tail = first, math.inf, (TAIL * reach[AZ], TAIL * reach[EL])
    for row in range(first, end):
        lobe = _lobe(Row(table[row]), toward[AZ], toward[EL], FIT)
        cost_db = rough_cost_db(lobe, reach)
        if cost_db < least_db and lobe.width_az <= FIT * widest[AZ] and lobe.width_el <= FIT * widest[EL]:
            cost_db += null_risk_db(lobe, tail)
            if cost_db < least_db:
                best, least_db = row, cost_db
    return least_db, best


@kernel
def _nearest_like(table: Array, first: int, end: int, like: int, toward: Pair) -> int:
    """Of the rows about as wide as `like`, the one that points nearest to a direction."""
    best, least, model = like, math.inf, Row(table[like])
    for row in range(first, end):
        lobe = _lobe(Row(table[row]), toward[AZ], toward[EL], 1.0)
        apart = (lobe.offset_az / model.width_az) ** 2 + (lobe.offset_el / model.width_el) ** 2
        if (
            apart < least
            and 0.75 < lobe.width_az / model.width_az < 1.33
            and 0.75 < lobe.width_el / model.width_el < 1.33
        ):
            best, least = row, apart
    return best


@kernel
def _most_teaching(
    table: Array, first: int, end: int, track: Track, receiver: Receiver, axis: int, used: int, level_db: float
) -> tuple[int, int]:
    """The best row on each side, or −1."""
    sighting, high, low, most, least = track.sighting, -1, -1, 0.0, 0.0
    for row in range(first, end):
        lobe = _lobe(Row(table[row]), sighting.azimuth, sighting.elevation, 1.0)
        if row != used and abs(lobe.offset_az) < FLANK * lobe.width_az and abs(lobe.offset_el) < FLANK * lobe.width_el:
            taught = teaching(receiver, sighting, lobe, axis, level_db)
            if taught > most:
                high, most = row, taught
            if taught < least:
                low, least = row, taught
    return high, low


@kernel
def _sight_from_other(track: Track, place_m: Vec3, mount: Vec3, mount_var: Vec3) -> Sighting:
    """From another panel, whose misalignment is independent of all that the track knows."""
    H = np.empty((2, STATES))
    seen = sight_from(track, place_m, mount, H)
    variances = np.zeros(2)
    for axis in (AZ, EL):
        for k in range(3):
            variances[axis] += H[axis, MOUNT + k] ** 2 * mount_var[k]
            H[axis, MOUNT + k] = 0.0
        for i in range(STATES):
            for j in range(STATES):
                variances[axis] += H[axis, i] * track.P[i, j] * H[axis, j]
    return Sighting(seen.azimuth, seen.elevation, seen.range_m, variances[AZ], variances[EL], 0.0)


class CodebookBeams:
    def __init__(self, antenna: PanelAntenna, alignment: Alignment, hysteresis_db: float) -> None:
        self._alignment, self._hysteresis_db, self._table = alignment, hysteresis_db, antenna.nominal
        self._spans = antenna.spans
        self._places = [antenna.beams[first].place_m for first, _ in self._spans]
        self._told = [
            Probe(
                math.remainder(b.azimuth_deg, 360),
                b.elevation_deg,
                b.width_az_deg,
                b.width_el_deg,
                b.panel,
                b.beam_index,
            )
            for b in antenna.beams
        ]
        self._rows = [tuple(row) for row in self._table[:, :5].tolist()]
        width_az, width_el = (self._table[:, Row.span(name).start] for name in ("width_az", "width_el"))
        self.resolves_elevation = len({beam.elevation_deg for beam in antenna.beams}) > 1
        self.finest = float(width_az.min()), float(width_el.min()) if self.resolves_elevation else math.inf
        self.widest = float(width_az.max()), float(width_el.max())
        self.limits = min(self.finest), max(self.widest)
        self._leaning = self._widest_leaning(AZ), self._widest_leaning(EL)
        self.first = Plan(-1, 0, antenna.widest, (0.0, 0.0), self._places[0], (0.0, 0.0))

    def plan(self, track: Track, used: Plan, widths: Pair, sds: Pair, dither_share: float, life_s: float) -> Plan:
        """A radio that probes changes its beam freely, so only leaving the panel in use costs the hysteresis, twice."""
        sweep_az, sweep_el = (rate * life_s / 2 for rate in track.angle_rates)
        options = []
        for panel, span in enumerate(self._spans):
            seen, own = self._sighting(track, used, panel), sds
            if panel != used.panel:
                own = max(sds[AZ], math.sqrt(seen.var_az)), max(sds[EL], math.sqrt(seen.var_el))
            (reach_az, reach_el), toward = self._reach(own), (seen.azimuth + sweep_az, seen.elevation + sweep_el)
            # In a beam that cannot lean, it would stay unsure.
            widest = self._leaning if dither_share and own[AZ] < REACH * self.widest[AZ] else ANY_WIDTHS
            reach = reach_az + abs(sweep_az), reach_el + abs(sweep_el)
            cost_db, row = _cheapest(self._table, *span, toward, reach, widest)
            options.append((cost_db + 2 * self._hysteresis_db * (panel != used.panel), row, panel, toward, own))
        _, row, panel, (azimuth, elevation), own = min(options)
        lobes, share = [self._form(row, azimuth, elevation).lobe], max(dither_share, LEAN) if dither_share else 0.0
        dither = share * lobes[0].width_az, share * lobes[0].width_el * self.resolves_elevation
        for az, el in ((dither[AZ], 0.0), (-dither[AZ], 0.0), (0.0, dither[EL]), (0.0, -dither[EL])) if share else ():
            leaning = _nearest_like(self._table, *self._spans[panel], row, (azimuth + az, elevation + el))
            lobes.append(self._form(leaning, azimuth, elevation).lobe)
        gain_db, width_az, width_el, off_az, off_el = min(lobes, key=Lobe.aimed_gain_db)
        off_az, off_el = min(abs(off_az) + abs(sweep_az), math.pi), min(abs(off_el) + abs(sweep_el), math.pi)
        lobe = Lobe(gain_db, FIT * width_az, FIT * width_el, off_az, off_el)
        covers = off_az < MAIN_LOBE * lobe.width_az + dither[AZ] and off_el < MAIN_LOBE * lobe.width_el + dither[EL]
        return Plan(row, panel, lobe, own, self._places[panel], dither, dither_share, covers)

    def peak_gain_db(self, lobe: Lobe) -> float:
        return lobe.gain_db

    def form(self, sighting: Sighting, plan: Plan, lean: Pair) -> Formed:
        row = plan.row
        if lean[AZ] or lean[EL]:
            toward = sighting.azimuth + lean[AZ], sighting.elevation + lean[EL]
            row = _nearest_like(self._table, *self._spans[plan.panel], row, toward)
        return self._form(row, sighting.azimuth, sighting.elevation)

    def pair(
        self, track: Track, sighting: Sighting, receiver: Receiver, plan: Plan, axis: int, level_db: float
    ) -> list[Formed]:
        """The two probes that teach most of one angle. At the edge of a panel's scan there is only one."""
        rows = _most_teaching(self._table, *self._spans[plan.panel], track, receiver, axis, plan.row, level_db)
        return [self._form(row, sighting.azimuth, sighting.elevation) for row in rows if row >= 0]

    def toward(self, track: Track, sighting: Sighting, plan: Plan, offsets: Pair) -> Formed:
        """A probe that looks this far from the estimate, from whichever panel does it best."""
        reach, options = self._reach((math.sqrt(sighting.var_az), math.sqrt(sighting.var_el)), REACH * PROBE_SIGMAS), []
        for panel, span in enumerate(self._spans):
            seen = self._sighting(track, plan, panel)
            toward = seen.azimuth + offsets[AZ], seen.elevation + offsets[EL]
            options.append((*_cheapest(self._table, *span, toward, reach, ANY_WIDTHS), seen.azimuth, seen.elevation))
        return self._form(*min(options)[1:])

    def _widest_leaning(self, axis: int) -> float:
        """The width of the widest beam that has one like it to each side. A panel's very widest seldom have."""
        angles = self._table[:, [Row.span(name).start for name in ("azimuth", "elevation")]]
        widths, found = self._table[:, Row.span(("width_az", "width_el")[axis]).start], 0.0
        for first, end in self._spans if axis == AZ or self.resolves_elevation else ():
            for row in (first + np.argsort(-widths[first:end])).tolist():
                sides = angles[row] + np.outer((-FLANK, FLANK), np.eye(2)[axis]) * widths[row]
                others = [_nearest_like(self._table, first, end, row, (az, el)) for az, el in sides.tolist()]
                if abs(angles[others, axis] - angles[row, axis]).min() > FAR_LEAN * widths[row]:
                    found = max(found, float(widths[row]))
                    break
        return found or math.inf

    def _reach(self, sds: Pair, sigmas: float = TAIL_SIGMAS / TAIL) -> Pair:
        """The error to choose a beam for: no more than the widest can cover."""
        return min(sigmas * sds[AZ], REACH * self.widest[AZ]), min(sigmas * sds[EL], REACH * self.widest[EL])

    def _sighting(self, track: Track, used: Plan, panel: int) -> Sighting:
        if panel == used.panel:
            return track.sighting
        known = self._alignment
        return _sight_from_other(track, self._places[panel], vec(known.mounts, panel), vec(known.mount_vars, panel))

    def _form(self, row: int, azimuth: float, elevation: float) -> Formed:
        beam_az, beam_el, width_az, width_el, gain_db = self._rows[row]
        lobe = Lobe(gain_db, width_az, width_el, math.remainder(beam_az - azimuth, math.tau), beam_el - elevation)
        return Formed(self._told[row], lobe, row)
