"""What the report shows of one node's pose: its errors where there is a reference, else its sigmas."""

import math
from collections import Counter
from typing import Any

import numpy as np

from onboard.report.frames import pose_at
from onboard.report.series import Thinned
from onboard.report.source import Source, Window
from onboard.scoring.geodesy import Array, Track, offset_local
from onboard.scoring.pose import UNITS, pose_errors
from onboard.scoring.tracks import rows

PLACE = ("lat_deg", "lon_deg", "height_m", "heading_deg")


class NodeDigest:
    def __init__(self, source: Source, points: int, moments_s: Array) -> None:
        self.source, self._moments_s = source, moments_s
        self.places = {name: np.full(len(moments_s), np.nan) for name in PLACE}  # at the map's moments
        span_s = max(source.end_s - source.start_s, 0.0)
        self._errors = {axis: Thinned(span_s / points) for axis in UNITS}
        self._sigmas = {axis: Thinned(span_s / points) for axis in UNITS}
        self._sums: dict[str, Counter[str]] = {axis: Counter() for axis in UNITS}

    def add(self, window: Window, from_s: float, to_s: float) -> None:
        due = (self._moments_s >= from_s) & (self._moments_s < to_s)
        for name, column in pose_at(
            {key: window.poses[key] for key in ("time_s", *PLACE)}, self._moments_s[due]
        ).items():
            if name in PLACE:
                self.places[name][due] = column
        poses = _between(window.poses, from_s, to_s)
        poses = rows(poses, poses["heading_known"] > 0)  # Before that the sigmas would dwarf all the rest.
        for axis, unit in UNITS.items():
            sd = poses[f"sd_{axis}_{unit}"]
            self._sigmas[axis].add({"time_s": poses["time_s"], "sd": sd}, sd)
        if window.reference is None:
            return
        errors = pose_errors(window.poses, _between(window.reference, from_s, to_s), self.source.scored_from_s)
        for axis in UNITS:
            known = np.isfinite(errors.z(axis))
            z = np.abs(errors.z(axis))[known]
            track = rows({"time_s": errors.time_s, "error": errors.error[axis], "sd": errors.sd[axis]}, known)
            self._errors[axis].add(track, z)
            squares = {name: (track[name] ** 2).sum() for name in ("error", "sd")}
            self._sums[axis].update(squares, z=(z**2).sum(), inside=(z <= 3).sum(), count=len(z))

    def accuracy(self) -> dict[str, dict[str, float]]:
        """For each axis that the reference has: the RMS of error, sigma and z, and the share inside 3 sigma."""
        return {
            axis: {name: math.sqrt(sums[name] / sums["count"]) for name in ("error", "sd", "z")}
            | {"inside": sums["inside"] / sums["count"]}
            for axis, sums in self._sums.items()
            if sums["count"]
        }

    def plain(self, zero_s: float) -> dict[str, Any]:
        axes = [
            {"name": axis, "unit": unit, "series": self._errors[axis].plain(zero_s) or self._sigmas[axis].plain(zero_s)}
            for axis, unit in UNITS.items()
        ]
        return {"name": self.source.name, "mast": self.source.is_mast, "sparse": self.source.sparse, "axes": axes}


def places_on_map(nodes: list[NodeDigest]) -> list[dict[str, Any]]:
    """In metres from the first place that is known, as the page holds no coordinates."""
    known = (rows(node.places, np.isfinite(node.places["lat_deg"])) for node in nodes)
    origin = next((rows(places, slice(1)) for places in known if len(places["lat_deg"])), nodes[0].places)
    return [
        dict(zip(("east", "north"), offset_local(origin, node.places)[:, :2].T.round(1).tolist(), strict=True))
        | {
            "name": node.source.name,
            "mast": node.source.is_mast,
            "heading": node.places["heading_deg"].round().tolist(),
        }
        for node in nodes
    ]


def _between(track: Track, from_s: float, to_s: float) -> Track:
    return rows(track, (track["time_s"] >= from_s) & (track["time_s"] < to_s))
