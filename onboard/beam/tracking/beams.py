"""The beams that the closed loop may command and probe with, where the antenna can form any Gaussian one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from onboard.beam.antennas.ideal import IdealAntenna
from onboard.beam.antennas.lobe import DB, FALL, Lobe
from onboard.beam.command import Probe
from onboard.beam.line_of_sight.geometry import AZ, EL, Four, Pair
from onboard.beam.steering import DEGREES
from onboard.beam.tracking.receiver import Receiver, response
from onboard.beam.tracking.track import Sighting, Track
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array, kernel
from onboard.support.snapshot import storable

PROBE_SIGMAS = 3.5  # the width of a probe
PROBE_OFFSETS = (0.35, 0.5, 0.65, 0.8)  # in widths
HEARD_BY_DB = 3.0  # a probe that is not this far above the receiver's limit may well teach nothing
STEEPEST = math.radians(89.0)
_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.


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
    covers: bool = True  # the peer is thought to lie in its main lobe


class Formed(msgspec.Struct, gc=False):
    """A beam as the radio is told it, and as it lies from the estimate."""

    told: Probe
    lobe: Lobe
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
def _probe_shape(var_az: float, var_el: float, law: Vec3) -> Vec3:
    """Its gain and widths. `law` has the least and the most width, and beam.gain_sr."""
    least, most, gain_sr = law
    width_az = min(max(PROBE_SIGMAS * math.sqrt(var_az), least), most)
    width_el = min(max(PROBE_SIGMAS * math.sqrt(var_el), least), most)
    return DB * math.log(gain_sr / (width_az * width_el)), width_az, width_el


@kernel
def _best_probe(track: Array, receiver: Array, law: Vec3, axis: int, level_db: float) -> Four:
    """Its shape, and its offset on this axis."""
    sighting = Track(track).sighting
    gain_db, width_az, width_el = _probe_shape(sighting.var_az, sighting.var_el, law)
    width = width_el if axis == EL else width_az
    best, most = PROBE_OFFSETS[1] * width, 0.0
    for share in PROBE_OFFSETS:
        lobe = Lobe(gain_db, width_az, width_el, share * width * (axis == AZ), share * width * (axis == EL))
        taught = teaching(Receiver(receiver), sighting, lobe, axis, level_db)
        if taught > most:
            best, most = share * width, taught
    return gain_db, width_az, width_el, best


class IdealBeams:
    resolves_elevation = True

    def __init__(self, antenna: IdealAntenna) -> None:
        self._antenna, self.limits = antenna, antenna.limits
        self._law = *self.limits, float(antenna.gain_sr)
        self.finest, self.widest = (self.limits[0], self.limits[0]), (self.limits[1], self.limits[1])
        self.first = Plan(-1, 0, antenna.widest, (0.0, 0.0), antenna.place_m, (0.0, 0.0))

    def plan(self, track: Track, used: Plan, widths: Pair, sds: Pair, dither_share: float, life_s: float) -> Plan:
        """The beam nearest to these widths, to serve for `life_s`."""
        lobe, dither = self._antenna.lobe(*widths), (dither_share * widths[AZ], dither_share * widths[EL])
        lobe = lobe._replace(offset_az=dither[AZ]) if dither_share else lobe
        return Plan(-1, 0, lobe, sds, used.place_m, dither, dither_share)

    def peak_gain_db(self, lobe: Lobe) -> float:
        """What the EIRP limit is held against."""
        return self._antenna.peak_gain_db(lobe.width_az, lobe.width_el)

    def form(self, sighting: Sighting, plan: Plan, lean: Pair) -> Formed:
        return self._form(sighting, plan.lobe, *lean)

    def pair(
        self, track: Track, sighting: Sighting, receiver: Receiver, plan: Plan, axis: int, level_db: float
    ) -> list[Formed]:
        """The two probes that teach most of one angle."""
        *shape, offset = _best_probe(track.data, receiver.data, self._law, axis, level_db)
        az, el = (0.0, offset) if axis else (offset, 0.0)
        return [self._form(sighting, shape, az, el), self._form(sighting, shape, -az, -el)]

    def toward(self, track: Track, sighting: Sighting, plan: Plan, offsets: Pair) -> Formed:
        """A probe that looks this far from the estimate."""
        return self._form(sighting, _probe_shape(sighting.var_az, sighting.var_el, self._law), *offsets)

    def _form(self, sighting: Sighting, shape: Sequence[float], off_az: float, off_el: float) -> Formed:
        """`shape` begins as a Lobe does."""
        gain_db, width_az, width_el, elevation = shape[0], shape[1], shape[2], sighting.elevation + off_el
        if not -STEEPEST < elevation < STEEPEST:
            elevation = math.copysign(STEEPEST, elevation)
            off_el = elevation - sighting.elevation
        azimuth = math.remainder(sighting.azimuth + off_az, math.tau)
        told = Probe(azimuth * DEGREES, elevation * DEGREES, width_az * DEGREES, width_el * DEGREES)
        return Formed(told, _new(Lobe, (gain_db, width_az, width_el, off_az, off_el)))
