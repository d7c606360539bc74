"""The paper's antenna: a Gaussian beam of any widths within limits, in any direction."""

import math
from operator import attrgetter

from onboard.beam.antennas.lobe import DB, Cost, Lobe, Offer, envelope
from onboard.beam.line_of_sight.geometry import LineOfSight, Pair
from onboard.beam.link import BeamLink
from onboard.beam.settings import BeamSettings

DIRECTIVITY_SR = 16 * math.log(2)  # of a lossless Gaussian beam, times the product of its widths
ROUNDING = math.radians(0.005)  # a driver may round a width down by this much, which raises the gain
_GAIN_AND_WIDTHS = attrgetter("gain_db", "width_az", "width_el")


class IdealAntenna:
    def __init__(self, settings: BeamSettings) -> None:
        self.gain_sr, self._peak_sr = settings.gain_sr, max(settings.gain_sr, DIRECTIVITY_SR)
        self.limits = math.radians(settings.min_width_deg), math.radians(settings.max_width_deg)
        self.widest = self.lobe(self.limits[1], self.limits[1])
        self.place_m = settings.antenna_m
        self.highest_gain_db = self.peak_gain_db(self.limits[0], self.limits[0])

    def lobe(self, width_az: float, width_el: float) -> Lobe:
        return Lobe(DB * math.log(self.gain_sr / (width_az * width_el)), width_az, width_el, 0.0, 0.0)

    def choose(self, link: BeamLink, los: LineOfSight, widths: Pair, cost: Cost | None, life_s: float) -> Offer:
        """Go as near to these widths as our promises allow. Returns what to promise next, so as to get there."""
        width_az, width_el = widths
        if link.promises:
            gains_db, widths_az, widths_el = zip(*map(_GAIN_AND_WIDTHS, link.promises), strict=True)
            least_az, least_el = max(widths_az), max(widths_el)
            room_db = max(DB * math.log(self.gain_sr / (least_az * least_el)) - max(gains_db), 0.0)
            more_az = width_az / least_az if width_az > least_az else 1.0
            more_el = width_el / least_el if width_el > least_el else 1.0
            asked_db = DB * math.log(more_az * more_el)
            part = room_db / asked_db if asked_db > room_db else 1.0
            width_az, width_el = least_az * more_az**part, least_el * more_el**part
        link.lobe, link.peak_gain_db = self.lobe(width_az, width_el), self.peak_gain_db(width_az, width_el)
        return link.lobe if (width_az, width_el) == widths else envelope(link.lobe, self.lobe(*widths)), self.place_m

    def peak_gain_db(self, width_az: float, width_el: float) -> float:
        return DB * math.log(self._peak_sr / ((width_az - ROUNDING) * (width_el - ROUNDING)))
