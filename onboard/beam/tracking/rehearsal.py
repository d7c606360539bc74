"""Calls each kernel that only trouble needs, so that none has to be loaded or compiled while a link is down."""

import numpy as np

from onboard.beam.antennas.panels import null_risk_db
from onboard.beam.settings import BeamSettings
from onboard.beam.steering import NO_LEVER, Steering
from onboard.beam.tracking import bearing, channel, margin, remote, track, updates
from onboard.beam.tracking.channel import PathGain
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import Correction, Track
from onboard.core.neighbour import Neighbour
from onboard.core.pose import Pose
from onboard.support.journal import Journal


def rehearse(settings: BeamSettings, codebook: str | None) -> None:
    own, peer = (Pose.from_local(1.0, (lat, 0.0, 0.0), covariance_local=np.eye(9) * 1e-4) for lat in (0.0, 1e-5))
    by_poses, scratch, path = Steering(settings, codebook, Journal()), Track(), PathGain()
    radio = Radio("", settings, by_poses, Journal())
    scratch.offset_m, scratch.attitude = (0.0, 0.0, 60.0), own.attitude
    scratch.by_poses_m, scratch.by_poses_covariance[:] = scratch.offset_m, np.eye(3) * 1e-4
    scratch.P[:] = np.eye(track.STATES) * 1e-4
    track.use_panel(scratch, NO_LEVER, NO_LEVER, (1e-4, 1e-4, 1e-4))
    updates.widen(scratch, 0.1, 0.1)
    updates.fuse_range(scratch, 60.0, 1.0)
    updates.fuse_direction(scratch, Correction(0.0, 0.0, 1e-4, 1e-4, 0.0))
    updates.blame_mount(scratch, (0.0, 0.0, 1.0), 0.1)
    updates.bound_elevation(scratch, 0.1)
    track.mount_var(scratch)
    track.pose_miss(scratch, peer)
    lobes, levels = np.array([(10.0, 0.2, 0.2, side, 0.0) for side in (0.1, -0.1)]), np.ones(2)
    bearing.level_in(scratch.data, radio.receiver.data, (1.0,) * 7, 1.0)
    bearing.take_bearing(scratch.data, radio.receiver.data, lobes, levels, 1.0)
    bearing.take_pair(scratch, radio.receiver, lobes, levels, 1.0)
    channel.reset(path, 0.0, 0.0, 1.0)
    remote.hear(remote.Remote(), path, Neighbour("", peer, 0.0, None), 0.0, 0.01, False)
    margin.outage_of((0.1,) * (margin.SIDE_LOBES + 1), 1.0, 1.0)
    plan = radio.beams.plan(scratch, radio.beams.first, (0.2, 0.2), (0.01, 0.01), 0.3, 0.1)
    radio.beams.pair(scratch, scratch.sighting, radio.receiver, plan, 0, 0.0)
    radio.beams.toward(scratch, scratch.sighting, plan, (0.0, 0.0))
    by_poses.decide(own, peer)
    if by_poses.panels:
        by_poses.panels.align(by_poses.alignment.mounts + 0.01)
        null_risk_db(plan.lobe, (0.1, 0.1))
