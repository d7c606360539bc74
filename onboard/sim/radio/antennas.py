"""A codebook's beams as the simulated radio really forms them."""

import math

import numpy as np

from onboard.beam.antennas.codebook import MAX_GAP_DEG, SECTORS, Beam, PatternedBeam, parse_codebook
from onboard.scoring.geodesy import Array, wrap_deg
from onboard.scoring.pattern import FLOOR_DB, listed_arrays
from onboard.sim.radio.world import BEAM_SIZE

EDGE_DEG = 1e-6  # over which a measured stretch ends


class Listed:
    """Rows of `World.beams` and `World.cuts`. `first_cut` is where these cuts will start among all."""

    def __init__(self, codebook: str, side_lobes_db: float, first_cut: int) -> None:
        beams, arrays = parse_codebook(codebook), listed_arrays(codebook)
        self.places: dict[int | None, tuple[float, float, float]] = {beam.panel: beam.place_m for beam in beams}
        slots = {panel: slot for slot, panel in enumerate(self.places)}
        beams.sort(key=lambda beam: -beam.gain_db)
        self.rows: dict[tuple[int | None, int | None], float]
        self.rows = {(beam.panel, beam.beam_index): float(row) for row, beam in enumerate(beams)}
        self.beams, cuts = np.zeros((len(beams), BEAM_SIZE)), [np.empty((0, 3))]
        for row, beam in zip(self.beams, beams, strict=True):
            azimuth_deg, floor_db, array, span = beam.azimuth_deg, beam.gain_db + side_lobes_db, [0.0] * 4, (0, 0)
            if arrays:
                (azimuth_deg, *array), floor_db = arrays[beam.panel, beam.beam_index], FLOOR_DB
            elif isinstance(beam, PatternedBeam):
                cuts.append(_cut(beam))
                span = first_cut, (first_cut := first_cut + len(cuts[-1]))
            row[:] = slots[beam.panel], *_shape(beam, azimuth_deg), 10 ** (floor_db / 10), *array, *span
        self.cuts = np.vstack(cuts)


def _shape(beam: Beam, azimuth_deg: float) -> list[float]:
    angles_deg = azimuth_deg, beam.elevation_deg, beam.width_az_deg, beam.width_el_deg
    return [*map(math.radians, angles_deg), 10 ** (beam.gain_db / 10)]


def _cut(beam: PatternedBeam) -> Array:
    """Round the circle from the beam's back, with a row at each measured angle and each edge of a sector or a gap."""
    off_deg = wrap_deg(np.array(beam.pattern_azimuths_deg) - beam.azimuth_deg)
    order = np.argsort(off_deg)
    known_deg = np.concatenate([off_deg[order] + turn_deg for turn_deg in (-360, 0, 360)])
    known_db = np.tile(np.array(beam.pattern_db)[order], 3)
    gaps = np.flatnonzero(np.diff(known_deg) > MAX_GAP_DEG + EDGE_DEG)
    gap_edges_deg = np.r_[known_deg[gaps] + EDGE_DEG, known_deg[gaps + 1] - EDGE_DEG]
    sector_deg = 360 / SECTORS
    at_deg = np.r_[-180.0, 180.0, known_deg, gap_edges_deg, np.arange(-180 + sector_deg / 2, 180, sector_deg)]
    at_deg = np.unique(at_deg[np.abs(at_deg) <= 180])
    measured_db = np.full(len(at_deg), np.nan)
    if len(known_deg):
        in_gap = np.isin(np.searchsorted(known_deg, at_deg) - 1, gaps) & ~np.isin(at_deg, known_deg)
        measured_db[~in_gap] = np.interp(at_deg[~in_gap], known_deg, known_db)
    lobes_db = np.array(beam.side_lobes_db, float)[np.floor(at_deg / sector_deg + 0.5).astype(int) % SECTORS]
    return np.column_stack([np.radians(at_deg), measured_db, lobes_db])
