"""A run's steps as tracks, with no files between."""

import operator
from collections.abc import Iterable

import numpy as np

from onboard.beam.command import BeamCommand
from onboard.core.pose import LOCAL_COLUMNS, Pose, to_local
from onboard.scoring.geodesy import Array, Track
from onboard.scoring.reading import BEAM_NUMBERS, beam_flags


def pose_track(poses: Iterable[Pose]) -> Track:
    """The columns that `pose_pieces` gives."""
    row = np.empty(len(LOCAL_COLUMNS))

    def filled(pose: Pose) -> Array:
        to_local(pose, row)
        return row

    table = np.fromiter(map(filled, poses), (float, len(LOCAL_COLUMNS)))
    return dict(zip(LOCAL_COLUMNS, table.T, strict=True))


def beam_track(commands: list[BeamCommand]) -> Track:
    """The numbers of beam.csv, and its `beam_flags`."""
    table = np.array(list(map(operator.attrgetter(*BEAM_NUMBERS), commands)), float).reshape(-1, len(BEAM_NUMBERS))
    flags = beam_flags([command.state for command in commands], [command.limit for command in commands])
    return dict(zip(BEAM_NUMBERS, table.T, strict=True)) | flags
