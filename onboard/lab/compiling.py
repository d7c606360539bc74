"""Reaches every kernel, by warming up a node of each kind. The parts share few, so they may run side by side."""

import os
from pathlib import Path

from msgspec.structs import replace

from onboard.beam.command import BeamCommand, LinkState
from onboard.core.pose import Pose
from onboard.node.warmup import warm_up_estimator, warm_up_links
from onboard.replay.tables import BeamTable, PoseTable
from onboard.sim.drive import Scenario, simulate
from onboard.sim.planar_array import Design, Panel, codebook_text
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station

SCENARIO = Scenario(duration_s=5.0, parked_s=0.0)
ARRAYS = Design(2, 2, (Panel(0.0, (1.0, 0.0, 0.0)), Panel(180.0, (-1.0, 0.0, 0.0))))
BEAMS = ({"policy": "outage"}, {"policy": "paper"}, {"policy": "fixed"}, {"feedback": "snr"}, {"feedback": "probes"})


def compile_beams() -> None:
    setup = simulate(SCENARIO)[0].setup()
    for codebook in (None, codebook_text(ARRAYS)):
        for settings in BEAMS:
            warm_up_links(replace(setup.changed("beam", mount_sd_deg=2.0, **settings), codebook=codebook))


def compile_filters_and_tools() -> None:
    drives = simulate(SCENARIO)
    setup = drives[0].setup()
    for kind in ("default", "paper"):
        warm_up_estimator(setup.changed("estimator", kind=kind))
    poses, beams = PoseTable(Path(os.devnull)), BeamTable(Path(os.devnull))
    poses.add(Pose.from_local(0.0, (0.0, 0.0, 0.0)))
    beams.add(BeamCommand(0.0, "peer", LinkState.OFF))
    poses.close()
    beams.close()
    for codebook, row in ((None, None), (codebook_text(ARRAYS), 0)):
        stations = [Station(drive.name, drive.truth, setup.settings.beam, codebook) for drive in drives]
        radio, (one, other) = SimulatedRadio(stations, RadioModel()), (drive.name for drive in drives)
        radio.warm_up()
        for time_s in (radio.start_s + 1.0, radio.start_s + 1.05):
            for name, peer in ((one, other), (other, one)):
                command = BeamCommand(time_s, peer, LinkState.TRACKING, 0.0, 0.0, 9.0, 9.0, 0.0)
                radio.command(name, time_s, replace(command, panel=row, beam_index=row))
        radio.judge(one, other, radio.start_s)


PARTS = (compile_beams, compile_filters_and_tools)
