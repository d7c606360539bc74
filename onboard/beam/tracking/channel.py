"""The path's gain: the SNR in dB that 0 dBm would give between two isotropic antennas.

It is a random walk whose pace is unknown and changes: still when parked, some dB a second in shadowing, and tens of dB
in a moment behind an obstacle. So four Kalman filters, one for each pace, run as interacting multiple models.
"""

import math
from typing import Annotated

from onboard.support.jit import Array, kernel
from onboard.support.record import Record
from onboard.support.snapshot import storable

PACES = (1.0, 10.0, 80.0, 600.0)  # dB²/s
MODES = len(PACES)
# The rates a second from each pace, a row, to each other. An obstacle can come at any time, and passes quickly.
SWITCH_PER_S = ((0.0, 0.15, 0.0, 0.03), (0.3, 0.0, 0.015, 0.03), (0.0, 4.0, 0.0, 0.23), (0.0, 0.0, 8.0, 0.0))
MOST_RISE_DB = 3.0  # beyond three sigmas, in one sample: believing a false rise would drop the link
FIRST_FLICKER_DB, LEAST_FLICKER_DB, FLICKER_MEMORY = 1.0, 0.2, 1500
HEAVY_TAIL = 1.3  # on the variance: a mixture of paces, like any real fading, has more in its tail than a Gaussian
USUAL_S, FADED_USUAL_S = 3.0, 30.0
FADED_DB = 10.0  # below the usual, where an obstacle begins


@storable
class PathGain(Record):
    time_s: float
    means_db: Annotated[Array, MODES]
    variances: Annotated[Array, MODES]
    chances: Annotated[Array, MODES]
    gain_db: float  # of the four together
    variance: float
    pace: float
    usual_db: float  # with no obstacle
    usual_s: float  # for how long that has been watched
    last_db: float  # the last sample
    white_var: float  # of the samples from one to the next...
    stated_var: float  # ...the part that is the readings' own noise...
    white_samples: float  # ...and how many have gone into the two
    excess: float  # by what share the predictions' errors have exceeded their variance...
    checks: float  # ...in this many


@kernel
def reset(channel: PathGain, time_s: float, gain_db: float, variance: float) -> None:
    channel.time_s, channel.gain_db, channel.variance, channel.pace = time_s, gain_db, variance, PACES[1]
    channel.means_db[:], channel.variances[:], channel.chances[:] = gain_db, variance, 0.01
    channel.chances[1], channel.last_db = 1 - 0.01 * (MODES - 1), math.nan
    if not channel.white_samples:
        channel.usual_db, channel.white_var, channel.white_samples = gain_db, FIRST_FLICKER_DB**2, 10.0


@kernel
def drift(channel: PathGain, by_db: float) -> None:
    """By what the change of range explains."""
    channel.gain_db += by_db
    channel.usual_db += by_db
    for k in range(MODES):
        channel.means_db[k] += by_db


@kernel
def flicker_var(channel: PathGain) -> float:
    """Of the fading that is too quick to follow."""
    return max(channel.white_var - channel.stated_var, LEAST_FLICKER_DB**2)


@kernel
def predict(channel: PathGain, time_s: float) -> tuple[float, float, float]:
    """The gain that a command will meet then; its variance by the model; and that as experience has corrected it."""
    variance = channel.variance + channel.pace * min(time_s - channel.time_s, 1.0) + flicker_var(channel)
    return channel.gain_db, variance, HEAVY_TAIL * max(1 + channel.excess, 1.0) * variance


@kernel
def check(channel: PathGain, error_db: float, predicted_var: float, sample_var: float) -> None:
    """Hold a prediction against its sample. Fading that lasts a few steps is in neither the walk nor the flicker."""
    if sample_var < 4 * predicted_var:
        channel.checks = min(channel.checks + 1, FLICKER_MEMORY)
        seen = (
            min(error_db**2, 12 * (predicted_var * (1 + max(channel.excess, 0.0)) + sample_var)) - sample_var
        ) / predicted_var
        channel.excess += (seen - 1 - channel.excess) / (channel.checks + 50)


@kernel
def _switch(source: int, to: int, dt: float) -> float:
    """The chance of going from one pace to another."""
    rates, dt = SWITCH_PER_S[source], min(dt, 0.05)
    return 1 - sum(rates) * dt if source == to else rates[to] * dt


@kernel
def _mix(channel: PathGain, dt: float) -> None:
    chances, means_db, variances = channel.chances.copy(), channel.means_db.copy(), channel.variances.copy()
    for to in range(MODES):
        total = mean = square = 0.0
        for source in range(MODES):
            apart_db, weight = means_db[source] - channel.gain_db, _switch(source, to, dt) * chances[source]
            total, mean, square = (
                total + weight,
                mean + weight * apart_db,
                square + weight * (variances[source] + apart_db**2),
            )
        channel.chances[to], channel.means_db[to] = total, channel.gain_db + mean / total
        channel.variances[to] = square / total - (mean / total) ** 2 + PACES[to] * dt


@kernel
def measure(channel: PathGain, time_s: float, gain_db: float, variance: float, step_s: float, heard: bool) -> None:
    """One sample. If nothing was `heard`, it is the most that the gain can be."""
    dt = time_s - channel.time_s
    if dt < 0 or (not heard and gain_db > channel.gain_db):
        return
    smooth = abs(gain_db - channel.last_db) < 7 * math.sqrt(channel.white_var)
    if heard and dt < 2.5 * step_s and variance < 4 and smooth:
        channel.white_samples = count = min(channel.white_samples + 1, FLICKER_MEMORY)
        channel.white_var += ((gain_db - channel.last_db) ** 2 / 2 - channel.pace * dt / 2 - channel.white_var) / count
        channel.stated_var += (variance - channel.stated_var) / count
    channel.time_s, channel.last_db = time_s, gain_db if heard and variance < 4 else math.nan
    _mix(channel, dt)
    variance += flicker_var(channel)
    gain_db = min(
        gain_db, channel.gain_db + 3 * math.sqrt(channel.variance + channel.pace * dt + variance) + MOST_RISE_DB
    )
    chances, means_db, variances = channel.chances, channel.means_db, channel.variances
    for k in range(MODES):
        innovation, total = gain_db - means_db[k], variances[k] + variance
        chances[k] = chances[k] * (math.exp(-(innovation**2) / (2 * total)) + 1e-30 * PACES[k] ** 2) / math.sqrt(total)
        means_db[k] += variances[k] / total * innovation
        variances[k] *= variance / total
    chances /= chances.sum()
    mean_db = spread = pace = 0.0
    for k in range(MODES):
        chances[k] = max(chances[k], 1e-12)
        mean_db += chances[k] * means_db[k]
    for k in range(MODES):
        spread, pace = spread + chances[k] * (variances[k] + (means_db[k] - mean_db) ** 2), pace + chances[k] * PACES[k]
    channel.gain_db, channel.variance, channel.pace = mean_db, spread, pace


@kernel
def get_used(channel: PathGain, dt: float) -> None:
    """To the present gain."""
    channel.usual_s += dt
    faded = channel.usual_db - channel.gain_db > FADED_DB / 2 and channel.usual_s > 1.0
    memory_s = FADED_USUAL_S if faded else min(channel.usual_s / 4 + 1e-3, USUAL_S)
    channel.usual_db += min(dt / memory_s, 1.0) * (channel.gain_db - channel.usual_db)
