"""The run of two cars, and the beams that come of it."""

from collections.abc import Sequence

from onboard.beam.command import BeamCommand
from onboard.replay.air import Air
from onboard.replay.convoy import Car, Channel, run_convoy
from onboard.scoring.collect import beam_track
from onboard.scoring.geodesy import Track


def run_pair(cars: Sequence[Car], channel: Channel | None = None, radio: Air | None = None) -> tuple[Track, Track]:
    """Each car's commands towards the other. They are linked through the real message codec."""
    first, second = cars
    commands: dict[str, list[BeamCommand]] = {first.name: [], second.name: []}
    for name, step in run_convoy(cars, channel, radio=radio):
        commands[name] += step.commands
    return beam_track(commands[first.name]), beam_track(commands[second.name])
