"""What the closed loops of all links share: the radio, and what has been learned of it."""

import math

from onboard.beam.alignment import vec
from onboard.beam.antennas.lobe import DB
from onboard.beam.settings import BeamSettings
from onboard.beam.steering import Steering
from onboard.beam.tracking import channel
from onboard.beam.tracking.beams import IdealBeams
from onboard.beam.tracking.codebook_beams import CodebookBeams
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.receiver import new_receiver
from onboard.beam.tracking.track import range_var, use_panel
from onboard.support.bounds import clamp, lesser
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

MOST_BELOW_DB = 30.0  # the settings, for a path with nothing in the way


class Radio(Stateful):
    STATE = ("receiver",)

    def __init__(self, name: str, settings: BeamSettings, by_poses: Steering, journal: Journal) -> None:
        self.name, self.settings, self.journal = name, settings, journal
        self.budget, self.alignment = by_poses.budget, by_poses.alignment
        panels = by_poses.panels
        self.beams: CodebookBeams | IdealBeams = (
            CodebookBeams(panels, self.alignment, settings.hysteresis_db) if panels else IdealBeams(by_poses.ideal)
        )
        self.probes_per_s = settings.probes_per_s if settings.feedback == "probes" else 0.0
        self.receiver = new_receiver(settings.snr_min_db, settings.side_lobes_db)

    def take_up_panel(self, loop: Loop, least_var: float = 0.0) -> None:
        """Start the track's misalignment from what is known of the planned panel."""
        known, plan = self.alignment, loop.plan
        use_panel(
            loop.track, plan.place_m, vec(known.mounts, plan.panel), vec(known.mount_vars.clip(least_var), plan.panel)
        )

    def shared_s(self, loop: Loop, time_s: float) -> float:
        """A time on which both ends agree: that of the one with the earlier name. Their own can be 0.4 s apart."""
        return time_s if self.name < loop.peer or loop.report is None else time_s - loop.remote.ahead_s

    def modelled_db(self, range_m: float) -> float:
        """The path's gain, by the settings and the learned gain error."""
        return self.alignment.gain_db - self.settings.noise_dbm - self.budget.path_loss_db(range_m)

    def range_var_db(self, loop: Loop) -> float:
        """The variance that the range's error gives to that."""
        range_m = loop.track.sighting.range_m
        return (DB * self.budget.exponent(range_m)) ** 2 * lesser(range_var(loop.track) / range_m**2, 0.5)

    def expected_path(self, loop: Loop) -> tuple[float, float]:
        """The path's gain and its variance, with no reading to go by."""
        variance = self.alignment.gain_var + self.settings.shadowing_db**2 + self.range_var_db(loop)
        return self.modelled_db(loop.track.sighting.range_m), variance

    def reset_path(self, loop: Loop, time_s: float) -> None:
        channel.reset(loop.channel, time_s, *self.expected_path(loop))

    def clear_db(self, loop: Loop) -> float:
        """The path's gain with nothing in the way: what has been usual of late, within reason, less interference."""
        model_db = self.modelled_db(loop.track.sighting.range_m)
        return -loop.hearing.rise_db + clamp(
            loop.channel.usual_db, model_db - MOST_BELOW_DB, model_db + 2 + math.sqrt(self.alignment.gain_var)
        )
