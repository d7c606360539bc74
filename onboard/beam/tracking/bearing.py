"""From the levels in a few beams at one instant to the direction of the peer, and the level at our antenna.

What the peer sends and what the path takes are common to all the beams, so the direction rests on their differences.
"""

import math
from typing import NamedTuple

import numpy as np

from onboard.beam.antennas.lobe import Lobe
from onboard.beam.line_of_sight.geometry import AZ, EL, Pair
from onboard.beam.tracking.receiver import (
    DEAF,
    DEAF_STEP_DB,
    FLOOR_COUNT,
    Receiver,
    learn_floor,
    learn_noise_var,
    lobe_at,
    response,
)
from onboard.beam.tracking.track import Correction, Sighting, Track
from onboard.beam.tracking.updates import fuse_direction, learn_noise, widen
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array, kernel

STEPS = 3  # of Gauss-Newton
NARROW = 0.22  # a sigma under this many widths of every beam is small enough to linearise about
MOST_NODES, NODES_PER_WIDTH, REACH_SIGMAS = (121, 15), 6.0, 3.0
MISFIT, MISFIT_PER_BEAM = 14.0, 2.0  # the χ² beyond which no direction near the estimate explains a reading
PAIR_SIGMAS = 3.0  # the most that two levels, which nothing checks, may surprise
OUTSHONE_SIGMAS, RIPPLE_DB = 2.5, 1.0
DEAF_SD_DB = 2.0  # of where hearing ends
SWEEP_LEVELS, ANYWHERE = 7, 0.1  # more levels than this are a sweep; the chance that the azimuth is just anything
STRONGER = 0.6  # −2 ln of the odds, a dB: heard through the floor, the peer would have to be that much stronger
SHARP = (0.0, 0.0)


class Heard(NamedTuple):
    """A reading, and what is taken to be so of the receiver."""

    lobes: Array  # a Lobe on each row, with its offsets from the estimate
    levels: Array
    noise_var: float
    deaf_db: float
    floors: Array


class Fit(NamedTuple):
    """At one direction and floor."""

    level_db: float  # the SNR that an isotropic antenna would have
    level_var: float
    misfit: float  # χ² of the levels
    cost: float  # −2 ln of their likelihood


@kernel
def fit_at(heard: Heard, floor: float, error_az: float, error_el: float, blur: Pair) -> Fit:
    """`blur` holds the variances of the two angles about this direction."""
    weights = total = squares = 0.0
    product = 1.0
    for k in range(len(heard.levels)):
        if heard.levels[k] > DEAF:
            beam = response(lobe_at(heard.lobes, k), floor, error_az, error_el)
            variance = heard.noise_var + beam.mismatch_var + beam.slope_az**2 * blur[AZ] + beam.slope_el**2 * blur[EL]
            level, product = heard.levels[k] - beam.gain_db, product * variance
            weights, total, squares = weights + 1 / variance, total + level / variance, squares + level**2 / variance
    level_db = total / weights
    misfit = squares - total * level_db
    for k in range(len(heard.levels)):
        if heard.levels[k] == DEAF:
            beam = response(lobe_at(heard.lobes, k), floor, error_az, error_el)
            variance = heard.noise_var + beam.mismatch_var + beam.slope_az**2 * blur[AZ] + beam.slope_el**2 * blur[EL]
            misfit += max(level_db + beam.gain_db - heard.deaf_db, 0.0) ** 2 / (variance + 1 / weights + DEAF_SD_DB**2)
    return Fit(level_db, 1 / weights, misfit, misfit + math.log(product * weights))


@kernel
def _information(prior: Sighting) -> tuple[float, float, float]:
    """The inverse of its covariance: azimuth, both, elevation."""
    determinant = max(prior.var_az * prior.var_el - prior.covariance**2, 1e-9 * prior.var_az * prior.var_el)
    return prior.var_el / determinant, -prior.covariance / determinant, prior.var_az / determinant


@kernel
def _surprise(prior: Sighting, error_az: float, error_el: float) -> float:
    """The squared Mahalanobis distance from the estimate."""
    a, b, c = _information(prior)
    return a * error_az**2 + 2 * b * error_az * error_el + c * error_el**2


@kernel
def monopulse(heard: Heard, floor: float, prior: Sighting) -> Correction:
    """The likeliest direction near the estimate, by Gauss-Newton with the level eliminated."""
    error_az = error_el = 0.0
    sums = np.empty((3, 4))  # weighted products of 1, the two slopes and the linearised level
    for _ in range(STEPS):
        sums[:] = 0.0
        for k in range(len(heard.levels)):
            if heard.levels[k] > DEAF:
                beam = response(lobe_at(heard.lobes, k), floor, error_az, error_el)
                level = heard.levels[k] - beam.gain_db + beam.slope_az * error_az + beam.slope_el * error_el
                terms = 1.0, beam.slope_az, beam.slope_el, level
                for i in range(3):
                    for j in range(i, 4):
                        sums[i, j] += terms[i] * terms[j] / (heard.noise_var + beam.mismatch_var)
        for i in range(1, 3):
            for j in range(i, 4):
                sums[i, j] -= sums[0, i] * sums[0, j] / sums[0, 0]
        a, b, c = _information(prior)
        a, b, c = a + sums[1, 1], b + sums[1, 2], c + sums[2, 2]
        var_az, var_el, covariance = c / (a * c - b * b), a / (a * c - b * b), -b / (a * c - b * b)
        error_az = var_az * sums[1, 3] + covariance * sums[2, 3]
        error_el = covariance * sums[1, 3] + var_el * sums[2, 3]
    return Correction(error_az, error_el, var_az, var_el, covariance)


@kernel
def _nodes(variance: float, width: float, most: int, reach: float) -> tuple[Array, float]:
    """Evenly spaced, with the share of the variance that they hold of a Gaussian."""
    reach = min(REACH_SIGMAS * math.sqrt(variance), reach)
    count = min(max(int(reach * NODES_PER_WIDTH / width), 3), most // 2)
    nodes = np.linspace(-reach, reach, 2 * count + 1)
    weights = np.exp(-nodes * nodes / (2 * variance))
    return nodes, max((weights * nodes * nodes).sum() / weights.sum() / variance, 0.9) if variance < math.inf else 1.0


@kernel
def search(heard: Heard, chances: Array, prior: Sighting, likelihoods: Array) -> tuple[Correction, float]:
    """The direction's mean and covariance over a grid, where side lobes and silence count too; and the least χ² there.

    Fills `likelihoods` with each floor's part of the posterior.
    """
    all_round = len(heard.levels) > SWEEP_LEVELS  # A sweep may find the peer where the track thought it could not be.
    across, held_az = _nodes(math.inf if all_round else prior.var_az, heard.lobes[:, 1].min(), MOST_NODES[AZ], math.pi)
    chances = chances + ANYWHERE if all_round else chances
    anywhere = -2 * math.log(ANYWHERE * math.sqrt(prior.var_az / math.tau)) if all_round else math.inf
    upward, held_el = _nodes(prior.var_el, heard.lobes[:, 2].min(), MOST_NODES[EL], math.pi / 2)
    cell = (across[1] - across[0]) ** 2 / 12, (upward[1] - upward[0]) ** 2 / 12
    costs = np.full((FLOOR_COUNT, len(across), len(upward)), math.inf)
    least, least_misfit, best_az = math.inf, math.inf, 0.0
    for f in range(FLOOR_COUNT):
        for i in range(len(across) if chances[f] > 0.005 else 0):
            for j in range(len(upward)):
                fit = fit_at(heard, heard.floors[f], across[i], upward[j], cell)
                surprise = _surprise(prior, across[i], upward[j])
                surprise = min(surprise, max(anywhere, 0.0) + upward[j] ** 2 / prior.var_el)
                costs[f, i, j] = fit.cost + STRONGER * fit.level_db + surprise - 2 * math.log(chances[f])
                least_misfit = min(least_misfit, fit.misfit + surprise)
                if costs[f, i, j] < least:
                    least, best_az = costs[f, i, j], across[i]
    weights = np.exp((least - costs) / 2)
    # The mean of two peaks is neither. Where one holds most of the chance, it is taken, and the next probes test it.
    near = np.abs(across - best_az) < heard.lobes[:, 1].min()
    alone = weights[:, near].sum() > weights.sum() / 2 and across[-1] > 2 * heard.lobes[:, 1].min()
    sums, likelihoods[:] = np.zeros((3, 3)), 0.0
    for f, i, j in np.ndindex(costs.shape):
        if weights[f, i, j] > 1e-9 and (near[i] or not alone):
            # A whole circle is cut opposite the peak.
            turns = round(float(across[i] - best_az) / math.tau) if across[-1] > 3 else 0
            terms = 1.0, across[i] - turns * math.tau, upward[j]
            likelihoods[f] += weights[f, i, j]
            for m in range(3):
                for n in range(m, 3):
                    sums[m, n] += weights[f, i, j] * terms[m] * terms[n]
    sums /= sums[0, 0]
    error_az, error_el = sums[0, 1], sums[0, 2]
    var_az = max((sums[1, 1] - error_az**2) / held_az, cell[AZ])
    var_el = max((sums[2, 2] - error_el**2) / held_el, cell[EL])
    return Correction(error_az, error_el, var_az, var_el, sums[1, 2] - error_az * error_el), least_misfit


@kernel
def _is_narrow(var_az: float, var_el: float, lobes: Array) -> bool:
    return bool(var_az < (NARROW * lobes[:, 1].min()) ** 2 and var_el < (NARROW * lobes[:, 2].min()) ** 2)


@kernel
def _likeliest(heard: Heard, chances: Array, prior: Sighting, likelihoods: Array) -> Correction:
    """Monopulse, on the floor that explains the reading best. Fills `likelihoods` as `search` does."""
    least, best = math.inf, Correction(0.0, 0.0, prior.var_az, prior.var_el, prior.covariance)
    for f in range(FLOOR_COUNT):
        found = monopulse(heard, heard.floors[f], prior) if chances[f] > 0.05 else best
        cost = fit_at(heard, heard.floors[f], found.azimuth, found.elevation, SHARP).cost - 2 * math.log(chances[f])
        likelihoods[f] = cost + _surprise(prior, found.azimuth, found.elevation)
        if likelihoods[f] < least and chances[f] > 0.05:
            least, best = likelihoods[f], found
    likelihoods[:] = np.exp((likelihoods.min() - likelihoods) / 2)
    return best


@kernel
def _fuse(track: Track, heard: Heard, floor: float, found: Correction) -> None:
    """Learn the process noise from a fit near the estimate, and fit again if the covariance had to open."""
    prior = track.sighting
    more_az = learn_noise(track, AZ, found.azimuth, prior.var_az, found.var_az)
    more_el = learn_noise(track, EL, found.elevation, prior.var_el, found.var_el)
    if more_az or more_el:
        # A fit near the estimate can tell of no more than a part of the beam.
        widen(track, min(more_az, heard.lobes[:, 1].min() / 2), min(more_el, heard.lobes[:, 2].min() / 2))
        found = monopulse(heard, floor, track.sighting)
    fuse_direction(track, found)


@kernel
def level_in(track_data: Array, receiver_data: Array, beam: tuple[float, ...], snr_db: float) -> Pair:
    """The level at our antenna and its variance, from one beam: a Lobe, and the track's `corrected` of its time."""
    track, receiver = Track(track_data), Receiver(receiver_data)
    lobe, (now_az, now_el) = Lobe(beam[0], beam[1], beam[2], beam[3], beam[4]), track.corrected
    seen = response(lobe, receiver.floor, now_az - beam[5], now_el - beam[6])
    pointing_var = seen.slope_az**2 * track.sighting.var_az + seen.slope_el**2 * track.sighting.var_el
    return snr_db - seen.gain_db, receiver.noise_var + seen.mismatch_var + pointing_var


@kernel
def _flat_cost(heard: Heard) -> float:
    """As a Fit's, were every beam on the floor: they then differ by their gains, and by the ripple of side lobes."""
    above_db = (heard.levels - heard.lobes[:, 0])[heard.levels > DEAF]
    variance, count, level_db = heard.noise_var + RIPPLE_DB**2, len(above_db), above_db.mean()
    cost = ((above_db - level_db) ** 2).sum() / variance + (count - 1) * math.log(variance) + math.log(count)
    for k in range(len(heard.levels)):
        if heard.levels[k] == DEAF:
            cost += max(level_db + heard.lobes[k, 0] - heard.deaf_db, 0.0) ** 2 / (2 * variance + DEAF_SD_DB**2)
    return float(cost)


@kernel
def take_bearing(track_data: Array, receiver_data: Array, lobes: Array, levels: Array, noise_var: float) -> Vec3:
    """Correct the track by two levels or more.

    Returns the level at our antenna, or NaN if no likely direction explains them; its variance; and the log of the odds
    that they show a main lobe at all.
    """
    track, receiver = Track(track_data), Receiver(receiver_data)
    heard = Heard(lobes, levels, noise_var, receiver.deaf_db, receiver.floors)
    prior, likelihoods = track.sighting, np.empty(FLOOR_COUNT)
    narrow = _is_narrow(prior.var_az, prior.var_el, lobes) and len(levels) <= SWEEP_LEVELS
    if narrow:
        found, misfit = _likeliest(heard, receiver.floor_chances, prior, likelihoods), 0.0
    else:
        found, misfit = search(heard, receiver.floor_chances, prior, likelihoods)
    floor = heard.floors[likelihoods.argmax()]
    fit = fit_at(heard, floor, found.azimuth, found.elevation, SHARP if narrow else (found.var_az, found.var_el))
    # No beam can give more than its peak gain. One that does looks at a stronger path than the fit has.
    strongest_db = np.nanmax(levels - lobes[:, 0])
    outshone = strongest_db - fit.level_db > OUTSHONE_SIGMAS * math.sqrt(heard.noise_var + fit.level_var) + 1
    if outshone or not (fit.misfit if narrow else misfit) < MISFIT + MISFIT_PER_BEAM * len(levels):
        return math.nan, math.nan, 0.0
    over_floors = receiver.floor_chances[likelihoods.argmax()] * likelihoods.sum() / likelihoods.max()
    contrast = (_flat_cost(heard) - fit.cost) / 2 + math.log(min(over_floors, 1.0) + ANYWHERE / 5)
    if contrast > 0 and _is_narrow(found.var_az, found.var_el, lobes):
        learn_floor(receiver, likelihoods)
        freedom = (levels > DEAF).sum() - 3 + found.var_az / prior.var_az + found.var_el / prior.var_el
        if freedom > 0.9 and noise_var == receiver.noise_var:
            learn_noise_var(receiver, fit.misfit, freedom)
        receiver.deaf_db = min(receiver.deaf_db, max(levels[levels > DEAF].min(), receiver.deaf_db - DEAF_STEP_DB))
    if narrow:
        _fuse(track, heard, floor, found)
    else:
        track.run[:] = track.run_var[:] = 0.0
        if found.azimuth**2 > REACH_SIGMAS**2 * prior.var_az:  # The offset takes all of so large an error.
            widen(track, abs(found.azimuth), 0.0)
        fuse_direction(track, found)
    return fit.level_db, fit.level_var, contrast


@kernel
def take_pair(track: Track, receiver: Receiver, lobes: Array, levels: Array, noise_var: float) -> None:
    """Correct the track by the levels of two commands that leant opposite ways. `noise_var` is that of each."""
    prior, floor = track.sighting, receiver.floor
    first, second = response(lobe_at(lobes, 0), floor, 0.0, 0.0), response(lobe_at(lobes, 1), floor, 0.0, 0.0)
    innovation = levels[0] - first.gain_db - levels[1] + second.gain_db
    slope_az, slope_el = first.slope_az - second.slope_az, first.slope_el - second.slope_el
    known_var = slope_az**2 * prior.var_az + slope_el**2 * prior.var_el
    heard = Heard(
        lobes,
        levels,
        max(noise_var, (innovation**2 / PAIR_SIGMAS**2 - known_var) / 2),
        receiver.deaf_db,
        receiver.floors,
    )
    if _is_narrow(prior.var_az, prior.var_el, lobes):
        _fuse(track, heard, floor, monopulse(heard, floor, prior))
    else:
        chances = np.array([1.0 * (each == floor) for each in heard.floors])
        fuse_direction(track, search(heard, chances, prior, np.empty(FLOOR_COUNT))[0])
