"""What the radio should read in a beam, and how far to believe it."""

import math
from typing import Annotated, NamedTuple

from onboard.beam.antennas.lobe import DB, FALL, Lobe
from onboard.geometry.rotation import wrap
from onboard.support.jit import Array, kernel
from onboard.support.record import Record
from onboard.support.snapshot import storable

DEAF = -math.inf  # as a level: nothing was heard. NaN is a level that is missing
LEVELS_DB = (-60.0, 100.0)  # no receiver reports outside these
FIRST_NOISE_DB, NOISE_BOUNDS_DB, NOISE_MEMORY = 1.2, (0.25, 4.0), 1500
DEAF_BELOW_DB = 10.0  # the threshold of an outage, until the radio has been heard to do better
DEAF_STEP_DB = 0.5  # the most by which one reading lowers that, as a level may be wild
MOST_MISMATCH_DB = 4.0

# Side lobes, scatter and noise make a floor under every beam. How far below the peak depends on the radio and the
# place: measured arrays show from 3 to 25 dB. So each reading is tried against several.
# They go from beam.side_lobes_db, the antenna's own, to SHALLOWEST_DB.
SHALLOWEST_DB, FLOOR_STEPS = -3.0, (1.0, 12 / 21, 6 / 21, 2.5 / 21, 0.0)
FLOOR_COUNT, FLOOR_MEMORY, LEAST_CHANCE = len(FLOOR_STEPS), 20, 1e-3


@storable
class Receiver(Record):
    """Learned from the readings of all links."""

    noise_var: float  # of one level, in dB²
    noise_samples: float
    floors: Annotated[Array, FLOOR_COUNT]  # as ratios of powers
    floor_chances: Annotated[Array, FLOOR_COUNT]
    floor: float  # the likeliest
    deaf_db: float  # below which it hears nothing...
    first_deaf_db: float  # ...and what that was taken to be at first


class Response(NamedTuple):
    """A beam's gain in one direction."""

    gain_db: float
    slope_az: float  # dB/rad, as the direction moves
    slope_el: float
    mismatch_var: float  # of a real beam about this model


def new_receiver(snr_min_db: float, side_lobes_db: float) -> Receiver:
    receiver = Receiver()
    receiver.noise_var, receiver.noise_samples = FIRST_NOISE_DB**2, 5.0
    receiver.floors[:] = [10 ** ((SHALLOWEST_DB + (side_lobes_db - SHALLOWEST_DB) * k) / 10) for k in FLOOR_STEPS]
    receiver.floor_chances[:], receiver.floor = 1 / FLOOR_COUNT, receiver.floors[1]
    receiver.deaf_db = receiver.first_deaf_db = snr_min_db - DEAF_BELOW_DB
    return receiver


def level_of(value: float | None) -> float:
    return DEAF if value is None else float(value) if LEVELS_DB[0] < value < LEVELS_DB[1] else math.nan


@kernel
def lobe_at(lobes: Array, k: int) -> Lobe:
    return Lobe(lobes[k, 0], lobes[k, 1], lobes[k, 2], lobes[k, 3], lobes[k, 4])


@kernel
def response(lobe: Lobe, floor: float, error_az: float, error_el: float) -> Response:
    """A Gaussian main lobe over a floor, where the peer lies this far from the estimate."""
    off_az, off_el = lobe.offset_az - error_az, (lobe.offset_el - error_el) / lobe.width_el
    off_az = (wrap(off_az) if abs(off_az) > math.pi else off_az) / lobe.width_az
    main = (1 - floor) * math.exp(-FALL * (off_az * off_az + off_el * off_el))
    loss_db, share = -DB * math.log(main + floor), main / (main + floor)
    # The further down its flank, the less a real array is like the model; and side lobes ripple the floor.
    mismatch_db = min(loss_db * (0.04 + 0.01 * loss_db + 0.15 * (1 - share) ** 2), MOST_MISMATCH_DB)
    slope = 2 * DB * FALL * share
    return Response(
        lobe.gain_db - loss_db, slope * off_az / lobe.width_az, slope * off_el / lobe.width_el, mismatch_db**2
    )


@kernel
def learn_noise_var(receiver: Receiver, misfit: float, freedom: float) -> None:
    """From a reading's χ² and its degrees of freedom."""
    receiver.noise_samples = min(receiver.noise_samples + freedom, NOISE_MEMORY)
    variance = receiver.noise_var * (1 + (min(misfit, 9 * freedom) - freedom) / receiver.noise_samples)
    receiver.noise_var = min(max(variance, NOISE_BOUNDS_DB[0] ** 2), NOISE_BOUNDS_DB[1] ** 2)


@kernel
def learn_floor(receiver: Receiver, likelihoods: Array) -> None:
    """One step of expectation-maximisation. `likelihoods` are one reading's, each times its floor's chance."""
    chances, total = receiver.floor_chances, likelihoods.sum()
    for k in range(FLOOR_COUNT):
        chances[k] = max(chances[k] + (likelihoods[k] / total - chances[k]) / FLOOR_MEMORY, LEAST_CHANCE)
    receiver.floor = receiver.floors[chances.argmax()]


def doubt(receiver: Receiver) -> None:
    """After a reading that fits nothing. Only those that fit can teach, so what was learned wrongly would stay."""
    receiver.floor_chances[:] += (1 / FLOOR_COUNT - receiver.floor_chances) / FLOOR_MEMORY
    receiver.deaf_db += (receiver.first_deaf_db - receiver.deaf_db) / 2
