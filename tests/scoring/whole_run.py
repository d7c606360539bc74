"""A run's tables read whole, and scored in a few figures. The report does the same piece by piece."""

from pathlib import Path

import numpy as np

from onboard.report.tables import command_pieces
from onboard.scoring.geodesy import Track
from onboard.scoring.link import LinkSamples
from onboard.scoring.pose import _complete, pose_errors, score_errors
from onboard.scoring.reading import pose_pieces
from onboard.scoring.tracks import joined, rms, scoring_start_s
from onboard.support.errors import OnboardError


def read_poses(path: Path) -> Track:
    return joined(list(pose_pieces(path)))


def read_beams(path: Path, peer: str) -> Track:
    return joined(list(command_pieces(path, [peer])))


def score_pose(poses: Track, reference: Track) -> dict[str, float]:
    start_s = scoring_start_s(reference)
    errors = pose_errors(poses, reference, start_s)
    if not len(errors.time_s):
        raise OnboardError(
            "there is no pose at any scored time of the reference. Check that both cover the same drive."
        )
    time_s = _complete(poses)["time_s"]
    return score_errors(errors) | {"longest_hole_s": float(np.diff(time_s[time_s >= start_s]).max(initial=0.0))}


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
