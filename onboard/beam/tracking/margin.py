"""The outage model, fed with the two ends' tracked pointing and the tracked channel."""

import math

import numpy as np

from onboard.beam.antennas.lobe import DB, FALL
from onboard.beam.line_of_sight.geometry import AZ, EL, LEAST_VARIANCE, PEER, Four, LineOfSight, Pair, Plane
from onboard.beam.outage.policies import LEAST_POWER
from onboard.beam.outage.solver import best_widths, margin_db, outage_with
from onboard.beam.outage.tail import Target
from onboard.support.jit import Array, kernel

ALIKE = 0.5  # the correlation of the two ends' errors, which share the cars' motion but not their readings
MOST_LEAN_DB = 6.0
_LINE_SIZE, _TARGET_SIZE = LineOfSight.SIZE, Target.SIZE

# Flat, as that is handed to a kernel quickest: the Lobes that we plan, that the peer has, and that this command has;
# our two sigmas and the peer's; the target's two deviates; and beam.side_lobes_db.
Ends = tuple[float, ...]
PLANNED, THEIRS, OURS, SDS, DEVIATES, SIDE_LOBES = 0, 5, 10, 15, 19, 21
WIDTH, OFFSET = 1, 3  # in a Lobe


@kernel
def _model(sds: Four, path_var: float, deviates: Pair, floors: Pair) -> tuple[Array, Array]:
    """A line of sight and a target. The track's errors are Gaussian in angle, so no range counts as short."""
    los, target = LineOfSight(np.zeros(_LINE_SIZE)), Target(np.zeros(_TARGET_SIZE))
    los.range_m, los.sds = 1.0, sds
    los.plane_az = los.plane_el = Plane(1.0, LEAST_VARIANCE, LEAST_VARIANCE, 0.0)
    for i in range(4):
        los.covariance[i, i] = sds[i] ** 2 + LEAST_VARIANCE
    for axis in (AZ, EL):
        los.covariance[axis, PEER + axis] = los.covariance[PEER + axis, axis] = ALIKE * sds[axis] * sds[PEER + axis]
    target.deviate, target.half_deviate = deviates
    target.shadow_var, target.floors = path_var / DB**2, floors
    return los.data, target.data


@kernel
def _both(ends: Ends, field: int) -> Four:
    return ends[PLANNED + field], ends[PLANNED + field + 1], ends[THEIRS + field], ends[THEIRS + field + 1]


@kernel
def _planned(ends: Ends, path_var: float) -> tuple[Array, Array]:
    """No antenna is better than isotropic all round, so that bounds each floor."""
    ours_db, theirs_db = min(ends[SIDE_LOBES], -ends[PLANNED]), min(ends[SIDE_LOBES], -ends[THEIRS])
    sds = ends[SDS], ends[SDS + 1], ends[SDS + 2], ends[SDS + 3]
    floors = math.exp(ours_db / DB), math.exp(theirs_db / DB)
    return _model(sds, path_var, (ends[DEVIATES], ends[DEVIATES + 1]), floors)


@kernel
def _loss_db(ends: Ends, lobe: int, angles: int) -> float:
    """Of one of the lobes, at the two angles that start there."""
    return DB * FALL * ((ends[angles] / ends[lobe + WIDTH]) ** 2 + (ends[angles + 1] / ends[lobe + WIDTH + 1]) ** 2)


@kernel
def least_power_widths(sds: Four, limits: Pair, theirs: Pair, path_var: float, deviates: Pair) -> Pair:
    los, target = _model(sds, path_var, deviates, (0.0, 0.0))
    widths = best_widths(los, limits, theirs, target, LEAST_POWER)
    return (widths[AZ], widths[EL]) if math.isfinite(widths[AZ] + widths[EL]) else (limits[1], limits[1])


@kernel
def needs_db(ends: Ends, path_var: float, floor: float) -> tuple[float, float, float, float, float]:
    """The plan's margin. The gains that it lies above, less what this command's own lean or offset takes. What both
    ends' leans take. And the gains to expect: of both beams if the estimates are right, and of ours on average."""
    los, target = _planned(ends, path_var)
    planned_db, theirs_db = _loss_db(ends, PLANNED, PLANNED + OFFSET), _loss_db(ends, THEIRS, THEIRS + OFFSET)
    ours_db, deepest_db = _loss_db(ends, OURS, OURS + OFFSET), -DB * math.log(floor)
    return (
        margin_db(los, _both(ends, WIDTH), _both(ends, OFFSET), target),
        ends[THEIRS] + max(ends[OURS] - ours_db + planned_db, ends[PLANNED] - MOST_LEAN_DB),
        min(ours_db, MOST_LEAN_DB) + min(theirs_db, MOST_LEAN_DB),
        ends[OURS] - min(ours_db, deepest_db) + ends[THEIRS] - min(theirs_db, deepest_db),
        ends[OURS] - min(ours_db + _loss_db(ends, OURS, SDS), deepest_db),
    )


@kernel
def outage_of(ends: Ends, path_var: float, given_db: float) -> float:
    los, target = _planned(ends, path_var)
    outage = outage_with(los, _both(ends, WIDTH), _both(ends, OFFSET), target, given_db)
    return outage if outage < 1 else 1.0
