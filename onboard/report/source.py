"""One node's share of an output folder."""

import math
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard.beam.settings import BeamSettings
from onboard.report.series import Cursor
from onboard.report.tables import PROBE_COLUMNS, by_peer, command_pieces, peers_in, radio_pieces
from onboard.scoring.geodesy import Array, Track
from onboard.scoring.radio import radio_from_settings
from onboard.scoring.reading import pose_pieces, reference_pieces
from onboard.scoring.tracks import WARM_UP_S, delayed, first_motion_s, is_sparse, joined, rows
from onboard.support.errors import UsageError
from onboard.support.files import read_text
from onboard.support.label import is_simulated


class Window(msgspec.Struct, frozen=True):
    """A node's tables over a stretch of time."""

    poses: Track
    beams: dict[str, Track]  # by peer
    reference: Track | None
    readings: dict[str, Track]  # by peer
    probes: dict[str, Track]


class Source:
    def __init__(self, out_dir: Path, name: str, facts: dict[str, Any], radio: dict[str, Any] | None = None) -> None:
        """`radio` is what the summary says of a simulated one."""
        self.name = name
        self.facts = facts
        self.is_mast: bool = facts["roadside"]
        self.peers: list[str] = list(facts["links"])
        self.start_s: float = facts["start_s"] or math.inf
        self.end_s: float = facts["end_s"] or -math.inf
        self.beam = msgspec.convert(facts["beam"], BeamSettings, dec_hook=lambda _, path: Path(path))
        self.radio = radio_from_settings(self.beam)
        self.notes: list[str] = list(facts.get("notes", ()))
        self.simulated = self.sparse = False
        self.scored_from_s = self.reference_start_s = self.reference_end_s = math.inf
        folder = out_dir / facts["folder"]
        self._poses = Cursor(pose_pieces(folder / "pose.csv"))
        self._beams = Cursor(command_pieces(folder / "beam.csv", self.peers))
        self._reference: Cursor | None = None
        self.simulated_radio = simulated_radio = bool(radio and radio.get("simulated"))
        self._knocks = [knock for knock in (radio or {}).get("knocks", ()) if knock["car"] == name]
        self.in_loop = simulated_radio or self.beam.feedback != "none"
        levels = ("snr_db", "true_snr_db")[: 1 + simulated_radio]
        self.heard = peers_in(folder / "snr.csv", self.peers, levels) if self.in_loop else set()
        self._readings = Cursor(radio_pieces(folder / "snr.csv", self.peers, levels))
        self._probes = Cursor(radio_pieces(folder / "probes.csv", self.peers, PROBE_COLUMNS))
        self.mount_sd_deg = math.degrees(self.beam.mount_sd)
        self.learned: dict[str, Any] = ((facts.get("health") or {}).get("radio") or {}).get("learned") or {}
        self.true_mounts_deg: dict[str, list[float]] = facts.get("true_mounts_deg") or {}
        if facts["reference"]:
            try:
                if self.beam.codebook:
                    self.radio = radio_from_settings(self.beam, read_text(self.beam.codebook, "the codebook"))
                self._open_reference(Path(facts["reference"]), facts["reference_delay_s"])
            except UsageError as error:
                self.notes.append(f"The reference was not used. {error}")

    @property
    def starved(self) -> bool:
        """A bench sees a unit's beams, but not the poses behind them."""
        return not (self.facts["poses"] or any(link["tracking"] for link in self.facts["links"].values()))

    def window(self, from_s: float, to_s: float) -> Window:
        reference = self._reference.window(from_s, to_s) if self._reference else None
        beams, readings, probes = (
            by_peer(cursor.window(from_s, to_s), self.peers) for cursor in (self._beams, self._readings, self._probes)
        )
        return Window(self._poses.window(from_s, to_s), beams, reference, readings, probes)

    def turn_deg(self, panels: Array, since_s: Array) -> Array:
        """How far to the left each command's panel is turned on the car: in truth if known, else as learned.

        `since_s` counts as a simulated radio's knocks do. The summary has the truth after the last of them.
        """
        mounts = {name: estimate["value"] for name, estimate in self.learned.items()} | self.true_mounts_deg
        turn_deg = np.zeros(len(panels))
        for name, mount in mounts.items():
            if name.endswith("_mount_deg"):
                turn_deg[panels == int(name.split("_")[1]) if name.startswith("panel_") else np.isnan(panels)] = mount[
                    2
                ]
        for knock in self._knocks:
            hit = np.ones(len(panels), bool) if knock["panel"] is None else panels == knock["panel"]
            turn_deg[hit & (since_s < knock["at_s"])] -= knock["by_deg"][2]
        return turn_deg

    def next_row_s(self, from_s: float) -> float:
        cursors = [self._poses, self._beams, self._reference]
        return min(cursor.next_row_s(from_s) for cursor in cursors if cursor)

    def _open_reference(self, path: Path, delay_s: float) -> None:
        """A first pass checks the whole file, and finds where scoring starts."""
        first_s, moved_s, before = math.inf, None, None
        for piece in reference_pieces(path):
            if not len(piece["time_s"]):
                continue
            if before is None:
                first_s, self.sparse = piece["time_s"].item(0), is_sparse(piece)
            if moved_s is None:
                moved_s = first_motion_s(joined([before, piece]) if before else piece)
            before, last_s = rows(piece, piece["time_s"] > piece["time_s"][-1] - 3), piece["time_s"].item(-1)
        if first_s + delay_s > self.end_s or last_s + delay_s < self.start_s:
            raise UsageError(f"{path} covers none of this run. Its time_s must be Unix UTC, of the same drive.")
        self.scored_from_s = delay_s + (first_s if self.sparse else (moved_s or first_s) + WARM_UP_S)
        self.reference_start_s, self.reference_end_s = delay_s + first_s, delay_s + last_s
        self.simulated = is_simulated(path.parent)
        self._reference = Cursor(delayed(piece, delay_s) for piece in reference_pieces(path))
