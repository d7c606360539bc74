"""What the charts, the map and the view from above show of a link at each moment."""

import numpy as np

from onboard.beam.command import LinkState
from onboard.report.company import POSE_STALE_S
from onboard.report.series import Thinned
from onboard.report.source import Window
from onboard.scoring.geodesy import Array, Track, offset_local
from onboard.scoring.reading import STATES
from onboard.scoring.tracks import Flags, in_force, interpolate, rows

POSE_COLUMNS = ("heading_deg", "sd_east_m", "sd_north_m", "corr_east_north")
BEAM_COLUMNS = (
    *("azimuth_deg", "width_az_deg", "width_el_deg", "power_dbm", "snr_db", "range_m"),
    *("tracking", "state", "limit", "channel"),
)
WORST = 1e6


class Frames:
    """Columns of the two ends start with a_ and b_. Places are in metres from where end a believes itself to be."""

    def __init__(self, bin_s: float) -> None:
        self.thinned = Thinned(bin_s)
        self._origin: Track | None = None  # of the map

    def add(
        self,
        time_s: Array,
        windows: list[Window],
        commands: list[Track],
        true_snr_db: Array,
        *,
        covered: Flags,
        judged: Flags,
        bad: Flags,
        more: list[Track] | None = None,
    ) -> None:
        """`more` has further columns for each end."""
        poses = [pose_at(window.poses, time_s) for window in windows]
        truths = [interpolate(window.reference, time_s) for window in windows if window.reference and covered.any()]
        centre = poses[0]
        if truths:
            centre = {
                name: np.where(np.isnan(centre[name]) & covered, truths[0][name], centre[name]) for name in truths[0]
            }
        frame = {"time_s": time_s, "judged": judged.astype(float), "bad": bad.astype(float), **self._on_map(centre)}
        for end, (pose, command) in enumerate(zip(poses, commands, strict=True)):
            columns = _placed(centre, pose, "") | {name: pose[name] for name in POSE_COLUMNS}
            columns |= {name: command[name] for name in BEAM_COLUMNS} | {"true_snr_db": true_snr_db[end]}
            columns |= more[end] if more else {}
            truth = truths[end] if truths else centre
            known = _placed(centre, truth, "true_") | {"true_heading_deg": truth["heading_deg"] % 360}
            columns |= {name: np.where(covered, column, np.nan) for name, column in known.items()}
            frame |= {f"{'ab'[end]}_{name}": column for name, column in columns.items()}
        frame["least_snr_db"] = least_db = np.fmin.reduce(true_snr_db)
        snr_db = np.where(covered | judged, least_db, np.min([end["snr_db"] for end in commands], axis=0))
        untracked = np.any([end["tracking"] != 1 for end in commands], axis=0)
        rank = 4 * (bad & judged) + 2 * bad + (untracked & (bool(more) | ~covered))
        searching = np.any([end["state"] == STATES.index(LinkState.SEARCHING) for end in commands], axis=0)
        rank = 2 * rank + searching
        self.thinned.add(frame, WORST * rank - np.nan_to_num(snr_db, nan=-WORST / 2).clip(-WORST / 2, None))

    def _on_map(self, place: Track) -> Track:
        known = np.flatnonzero(np.isfinite(place["lat_deg"]))
        if self._origin is None and len(known):
            self._origin = rows(place, known[:1])
        return _placed(self._origin or place, place, "map_")


def _placed(origin: Track, place: Track, prefix: str) -> Track:
    east_m, north_m, _ = offset_local(origin, place).T
    return {f"{prefix}east_m": east_m, f"{prefix}north_m": north_m}


def pose_at(poses: Track, time_s: Array) -> Track:
    held = in_force(poses, time_s, POSE_STALE_S)
    if not len(poses["time_s"]):
        return held
    pose = {
        name: np.where(np.isnan(held["time_s"]), np.nan, column) for name, column in interpolate(poses, time_s).items()
    }
    return pose | {"heading_deg": pose["heading_deg"] % 360}
