"""The SNR that a pair of commanded beams really gave, worked out from where the cars really were."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from onboard.core.errors import OnboardError
from onboard.lab.geodesy import Array, Track, line_of_sight, offset_local, wrap_deg
from onboard.lab.scoring.tracks import STALE_S, Flags, in_force, interpolate, rms, scoring_start_s

NEAREST_M = 6.0  # the method's shortest link
HOLE_S = 0.3  # in a reference: too long to interpolate across
SETTLE_S = 1.0  # left out after a hole, and before a reference's end
LIGHT_M_S = 299_792_458.0
HALF_POWER_DB = 40 * math.log10(2)  # a Gaussian beam's loss one full width off its centre


class Radio(msgspec.Struct, frozen=True):
    """One end of a link. The defaults are the paper's radio."""

    carrier_hz: float = 28e9
    noise_dbm: float = -81.0
    snr_min_db: float = 2.2
    gain_sr: float = 4.0  # peak gain times the product of the widths in radians
    stale_s: float = STALE_S
    path_loss_db: Callable[[Array], Array] | None = None  # of the range in metres; None is free space
    # Of the commands in force and the true azimuth and elevation in degrees; None is a Gaussian beam.
    pattern_db: Callable[[Track, Array, Array], Array] | None = None

    def loss_db(self, range_m: Array) -> Array:
        if self.path_loss_db:
            return self.path_loss_db(range_m)
        return np.asarray(20 * np.log10(4 * np.pi * range_m * self.carrier_hz / LIGHT_M_S))

    def gain_db(self, beam: Track, azimuth_deg: Array, elevation_deg: Array) -> Array:
        if self.pattern_db:
            return self.pattern_db(beam, azimuth_deg, elevation_deg)
        width_az, width_el = beam["width_az_deg"], beam["width_el_deg"]
        off = (wrap_deg(beam["azimuth_deg"] - azimuth_deg) / width_az) ** 2
        off += ((beam["elevation_deg"] - elevation_deg) / width_el) ** 2
        peak_db = 10 * np.log10(self.gain_sr / np.radians(width_az) / np.radians(width_el))
        return np.asarray(peak_db - HALF_POWER_DB * off)


class LinkSamples(msgspec.Struct, frozen=True):
    """Arrays of two rows have one for each sender. With no fresh command, an end's values and the SNR are NaN."""

    time_s: Array
    range_m: Array
    commands: tuple[Track, Track]  # in force at each time
    miss_az_deg: Array
    miss_el_deg: Array
    snr_db: Array
    out: Flags  # below the receiver's threshold, or no command

    def both(self, column: str) -> Array:
        return np.array([commands[column] for commands in self.commands])


def link_times(references: tuple[Track, Track], start_s: float | None = None) -> Array:
    """The first reference's times at which a link can be judged, from `start_s` or the end of both warm-ups."""
    time_s = references[0]["time_s"]
    start_s = max(map(scoring_start_s, references)) if start_s is None else start_s
    time_s = time_s[(time_s >= start_s) & (time_s <= min(r["time_s"][-1] for r in references) - SETTLE_S)]
    for reference in references:
        time_s = time_s[~in_hole(reference, time_s)]
    offset_m = offset_local(*(interpolate(reference, time_s) for reference in references))
    return time_s[np.linalg.norm(offset_m, axis=1) >= NEAREST_M]


def in_hole(reference: Track, time_s: Array) -> Flags:
    """Whether each time lies in a hole of the reference, or just after one."""
    known_s = reference["time_s"]
    holes = np.flatnonzero(np.diff(known_s) > HOLE_S)
    ends_s = np.r_[-np.inf, known_s[holes + 1] + SETTLE_S]
    return np.asarray(time_s <= ends_s[np.searchsorted(known_s[holes], time_s, "right")])


def link_samples(
    references: tuple[Track, Track],
    beams: tuple[Track, Track],
    radios: tuple[Radio, Radio] = (Radio(), Radio()),
    time_s: Array | None = None,
) -> LinkSamples:
    """`beams` are each end's commands towards the other. The times default to `link_times`."""
    time_s = link_times(references) if time_s is None else time_s
    truth = [interpolate(reference, time_s) for reference in references]
    first, second = (in_force(beam, time_s, radio.stale_s) for beam, radio in zip(beams, radios, strict=True))
    gain_db, miss_az, miss_el = np.zeros(len(time_s)), [], []
    for end, commands in enumerate((first, second)):
        azimuth_deg, elevation_deg, range_m = line_of_sight(truth[end], truth[1 - end])
        gain_db += radios[end].gain_db(commands, azimuth_deg, elevation_deg)
        miss_az.append(wrap_deg(commands["azimuth_deg"] - azimuth_deg))
        miss_el.append(commands["elevation_deg"] - elevation_deg)
    apart_m = np.maximum(range_m, 0.01)
    snr_db = np.array(
        [
            commands["power_dbm"] + gain_db - radios[end].loss_db(apart_m) - radios[1 - end].noise_dbm
            for end, commands in enumerate((first, second))
        ]
    )
    out = ~(snr_db >= np.array([[radios[1].snr_min_db], [radios[0].snr_min_db]]))
    return LinkSamples(time_s, range_m, (first, second), np.array(miss_az), np.array(miss_el), snr_db, out)


def score_link(samples: LinkSamples) -> dict[str, float]:
    """Over both directions. `mean_power_dbm` is the mean of the dBm values, and `mean_power_mw` the true mean."""
    up = np.isfinite(samples.snr_db).all(axis=0)
    if not up.any():
        raise OnboardError("the two ends never had beams on each other at a time that can be scored.")
    power_dbm = samples.both("power_dbm")
    return {
        "samples": len(samples.time_s),
        "outage": float(samples.out.mean()),
        "mean_power_dbm": float(np.nanmean(power_dbm)),
        "mean_power_mw": float(np.nanmean(10 ** (power_dbm / 10))),
        "median_width_az_deg": float(np.nanmedian(samples.both("width_az_deg"))),
        "azimuth_rms_deg": rms(samples.miss_az_deg[:, up]),
        "median_snr_db": float(np.nanmedian(samples.snr_db)),
    }
