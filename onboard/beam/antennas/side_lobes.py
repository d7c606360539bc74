"""What a codebook's beam sends outside its main lobe, as one level for each sector around it."""

import numpy as np
from numpy.typing import ArrayLike

from onboard.beam.antennas.codebook import MAX_GAP_DEG, SECTORS, Beam, PatternedBeam
from onboard.beam.antennas.lobe import DB, FALL
from onboard.support.jit import Array

RIPPLE_DB = 2.0  # a pattern no further than this above the Gaussian is still the main lobe
_ALL_ROUND_DEG = np.arange(0.5, 360.0)


def side_lobes_of(beam: Beam, default_db: float) -> tuple[float, ...]:
    """A measured pattern counts first, then what the codebook states, then the default."""
    if not isinstance(beam, PatternedBeam):
        return (default_db,) * SECTORS
    measured, has_gap = np.full(SECTORS, -np.inf), np.ones(SECTORS, bool)
    if beam.pattern_db:
        off_deg = np.concatenate([_ALL_ROUND_DEG, np.subtract(beam.pattern_azimuths_deg, beam.azimuth_deg)])
        samples = np.array(beam.pattern_azimuths_deg), np.array(beam.pattern_db)
        levels_db = np.concatenate([pattern_at(*samples, _ALL_ROUND_DEG + beam.azimuth_deg), beam.pattern_db])
        measured = highest_by_sector(off_deg, levels_db, beam.width_az_deg)
        has_gap = np.bincount(_sector(off_deg), np.isnan(levels_db), SECTORS) > 0
    # Where nobody looked there may be a lobe as high as any that was seen.
    unseen_db = max(default_db, float(measured.max()))
    stated = [unseen_db if level is None else level for level in beam.side_lobes_db]
    highest = np.where(has_gap, np.maximum(measured, stated), measured)
    return tuple(np.where(np.isfinite(highest), highest, default_db).tolist())


def pattern_at(azimuths_deg: Array, pattern_db: Array, wanted_deg: Array) -> Array:
    """Between samples whose azimuths rise from 0 to under 360. NaN in a gap."""
    ring_deg = np.concatenate([azimuths_deg[-1:] - 360, azimuths_deg, azimuths_deg[:1] + 360])
    after = np.searchsorted(ring_deg, wanted_deg % 360, side="right").clip(1, len(ring_deg) - 1)
    known = ring_deg[after] - ring_deg[after - 1] <= MAX_GAP_DEG + 1e-6
    return np.where(known, np.interp(wanted_deg, azimuths_deg, pattern_db, period=360), np.nan)


def highest_by_sector(off_deg: Array, levels_db: Array, width_deg: float, widths_up: ArrayLike = 0.0) -> Array:
    """Of levels at these azimuths from the peak, and so many widths above it. −inf where all are in the main lobe."""
    widths_off = ((off_deg + 180) % 360 - 180) / width_deg
    outside = levels_db > RIPPLE_DB - DB * FALL * (widths_off**2 + np.square(widths_up))
    highest = np.full(SECTORS, -np.inf)
    np.maximum.at(highest, np.broadcast_to(_sector(off_deg), outside.shape)[outside], levels_db[outside])
    return highest


def _sector(off_deg: Array) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
    return np.floor(off_deg * SECTORS / 360 + 0.5).astype(np.intp) % SECTORS
