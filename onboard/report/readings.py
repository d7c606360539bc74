"""What a node's own radio measured on a link."""

import math

from onboard.report.series import Histogram, Thinned
from onboard.scoring.geodesy import Track


class Readings:
    """Those of one end. Each stretch of time keeps its lowest."""

    def __init__(self, needed_db: float, bin_s: float) -> None:
        self._needed_db = needed_db
        self.count = self.short = 0
        self.snr = Histogram()
        self.thinned = Thinned(bin_s)
        self.lowest = (math.inf, math.nan)  # SNR, and its time

    def add(self, heard: Track) -> None:
        time_s, snr_db = heard["time_s"], heard["snr_db"]
        self.count += len(snr_db)
        self.short += int((snr_db < self._needed_db).sum())
        self.lowest = min(self.lowest, (float(snr_db.min()), time_s.item(snr_db.argmin())))
        self.snr.add(snr_db)
        self.thinned.add({"time_s": time_s, "snr_db": snr_db}, -snr_db)
