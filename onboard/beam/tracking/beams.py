"""The beams that the closed loop may command and probe with, where the antenna can form any Gaussian one."""

import math
from typing import NamedTuple

import msgspec

from onboard.beam.antennas.ideal import IdealAntenna
from onboard.beam.antennas.lobe import DB, FALL, MAIN_LOBE, Lobe
from onboard.beam.command import Probe
from onboard.beam.line_of_sight.geometry import AZ, EL, Pair
from onboard.beam.steering import DEGREES
from onboard.beam.tracking.receiver import Receiver, response
from onboard.beam.tracking.track import Sighting, Track
from onboard.geometry.vector import Vec3
from onboard.support.bounds import clamp
from onboard.support.jit import Array, kernel
from onboard.support.snapshot import storable

PROBE_SIGMAS = 3.5  # the width of a probe
PROBE_OFFSETS = (0.35, 0.5, 0.65, 0.8)  # in widths
HEARD_BY_DB = 3.0  # a probe that is not this far above the receiver's limit may well teach nothing
STEEPEST = math.radians(89.0)


@storable
class Plan(NamedTuple):
    """The beam to command, until the next plan."""

    row: int  # of the codebook, or −1
    panel: int
    lobe: Lobe  # with the largest offsets that it will have
    sds: Pair  # of the pointing from that panel
    place_m: Vec3
    dither: Pair  # how far commands lean to each side...
    dither_share: float = 0.0  # ...and how many widths that was meant to be

    def covers(self) -> bool:
        """Whether the peer is thought to lie in this beam's main lobe."""
        lobe = self.lobe
        return (
            abs(lobe.offset_az) < MAIN_LOBE * lobe.width_az + self.dither[AZ]
            and abs(lobe.offset_el) < MAIN_LOBE * lobe.width_el + self.dither[EL]
        )


class Formed(msgspec.Struct, gc=False):
    """A beam as the radio is told it, and as it lies from the estimate."""

    told: Probe
    lobe: Lobe
    peak_gain_db: float  # what the EIRP limit is held against
    row: int = -1


@kernel
def teaching(receiver: Receiver, sighting: Sighting, lobe: Lobe, axis: int, level_db: float) -> float:
    """The Fisher information of a probe on one angle, signed by the side that it looks to."""
    beam = response(lobe, receiver.floor, 0.0, 0.0)
    # Where the peer may lie well off the estimate, the slope there is another, and the probe may even be in a null.
    spread = sighting.var_az / lobe.width_az**2 + sighting.var_el / lobe.width_el**2
    unheard_db = max(receiver.deaf_db + HEARD_BY_DB - level_db - beam.gain_db, 0.0)
    slope, other = (beam.slope_el, beam.slope_az) if axis == EL else (beam.slope_az, beam.slope_el)
    variance = (
        receiver.noise_var
        + beam.mismatch_var
        + (2 * DB * FALL * spread) ** 2
        + unheard_db**2
        + other**2 * (sighting.var_az if axis == EL else sighting.var_el)
    )
    return slope * abs(slope) / variance


@kernel
def _best_offset(track: Array, receiver: Array, gain_db: float, widths: Pair, axis: int, level_db: float) -> float:
    best, most = PROBE_OFFSETS[1] * widths[axis], 0.0
    for share in PROBE_OFFSETS:
        offset = share * widths[axis]
        lobe = Lobe(gain_db, widths[AZ], widths[EL], offset * (axis == AZ), offset * (axis == EL))
        taught = teaching(Receiver(receiver), Track(track).sighting, lobe, axis, level_db)
        if taught > most:
            best, most = offset, taught
    return best


class IdealBeams:
    resolves_elevation = True

    def __init__(self, antenna: IdealAntenna) -> None:
        self._antenna, self.limits = antenna, antenna.limits
        self.finest, self.widest = (self.limits[0], self.limits[0]), (self.limits[1], self.limits[1])
        self.first = Plan(-1, 0, antenna.widest, (0.0, 0.0), antenna.place_m, (0.0, 0.0))

    def plan(self, track: Track, used: Plan, widths: Pair, sds: Pair, dither_share: float, life_s: float) -> Plan:
        """The beam nearest to these widths, to serve for `life_s`."""
        dither = dither_share * widths[AZ], dither_share * widths[EL]
        return Plan(
            -1,
            0,
            Lobe(self._antenna.lobe(*widths).gain_db, *widths, dither[AZ], 0.0),
            sds,
            used.place_m,
            dither,
            dither_share,
        )

    def form(self, sighting: Sighting, plan: Plan, lean: Pair) -> Formed:
        return self._form(sighting, plan.lobe, lean)

    def pair(
        self, track: Track, sighting: Sighting, receiver: Receiver, plan: Plan, axis: int, level_db: float
    ) -> list[Formed]:
        """The two probes that teach most of one angle."""
        probe = self._probe(sighting)
        offset = _best_offset(track.data, receiver.data, probe.gain_db, probe[1:3], axis, level_db)
        one, other = ((0.0, offset), (0.0, -offset)) if axis else ((offset, 0.0), (-offset, 0.0))
        return [self._form(sighting, probe, one), self._form(sighting, probe, other)]

    def toward(self, track: Track, sighting: Sighting, plan: Plan, offsets: Pair) -> Formed:
        """A probe that looks this far from the estimate."""
        return self._form(sighting, self._probe(sighting), offsets)

    def _probe(self, sighting: Sighting) -> Lobe:
        least, most = self.limits
        width_az, width_el = PROBE_SIGMAS * math.sqrt(sighting.var_az), PROBE_SIGMAS * math.sqrt(sighting.var_el)
        return self._antenna.lobe(clamp(width_az, least, most), clamp(width_el, least, most))

    def _form(self, sighting: Sighting, shape: Lobe, offsets: Pair) -> Formed:
        gain_db, width_az, width_el, _, _ = shape
        azimuth, elevation = math.remainder(sighting.azimuth + offsets[AZ], math.tau), sighting.elevation + offsets[EL]
        if abs(elevation) > STEEPEST:
            elevation = math.copysign(STEEPEST, elevation)
        told = Probe(azimuth * DEGREES, elevation * DEGREES, width_az * DEGREES, width_el * DEGREES)
        lobe = Lobe(gain_db, width_az, width_el, offsets[AZ], elevation - sighting.elevation)
        return Formed(told, lobe, self._antenna.peak_gain_db(width_az, width_el))
