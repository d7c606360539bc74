"""Judges poses and beams against a reference. A track is a dict of arrays, named as the CSV columns."""

from onboard.lab.scoring.collect import Collector
from onboard.lab.scoring.link import LinkSamples, link_samples, link_times, score_link
from onboard.lab.scoring.pose import PoseErrors, pose_errors, score_pose
from onboard.lab.scoring.radio import Radio, radio_from_settings
from onboard.lab.scoring.reading import read_beams, read_poses, read_reference
from onboard.lab.scoring.tracks import delayed, interpolate, scoring_start_s

__all__ = [
    "Collector",
    "LinkSamples",
    "PoseErrors",
    "Radio",
    "delayed",
    "interpolate",
    "link_samples",
    "link_times",
    "pose_errors",
    "radio_from_settings",
    "read_beams",
    "read_poses",
    "read_reference",
    "score_link",
    "score_pose",
    "scoring_start_s",
]
