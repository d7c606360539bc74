"""Two daemons close the loop over the simulated radio, each in a process of its own.

Deadlines are counted in commands, so that a busy machine does not miss them.
`python -m tests.service.test_live_loop SEED...` prints the figures themselves.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from onboard.beam.command import Limit, LinkState
from onboard.bench.rig.air import AirPlan, RadioProcess
from onboard.bench.rig.player import Player, timeline
from onboard.bench.rig.unit import Unit, start_all
from onboard.core.events import Reading, Stop
from onboard.node.node import Node
from onboard.recording.reader import Recording
from onboard.scoring.geodesy import line_of_sight, wrap_deg
from onboard.sim.drive import Scenario, simulate
from onboard.sim.faults import RadioFault
from onboard.sim.radio.model import Knock, RadioModel
from onboard.sim.radio.station import Station

pytestmark = pytest.mark.live
SETTINGS = ['beam.feedback="probes"', "beam.min_width_deg=6", "beam.shadowing_db=3"]
ASKEW_DEG = {"lead": (0.0, 3.0, -5.0), "follow": (0.0, -2.0, 5.0)}
HELD_S, MUTE_S, KNOCK_S, END_S = (3.0, 12.0), (12.0, 14.0), 18.0, 21.0
KNOCK_DEG = 20.0
DIRECTIONS = ("lead", "follow"), ("follow", "lead")


def drive_live(folder, seed=0):
    drives = simulate(Scenario(seed=seed, duration_s=END_S + 2, parked_s=0.0))
    stations = [Station(drive.name, drive.truth, drive.setup(SETTINGS).settings.beam) for drive in drives]
    knocks = (*(Knock(0.0, *each) for each in ASKEW_DEG.items()), Knock(KNOCK_S, "lead", (0.0, 0.0, KNOCK_DEG)))
    model = RadioModel(seed=seed, mount_sd_deg=0.0, reading_delay_s=0.0, knocks=knocks)
    player, zero_s = Player(), drives[0].start_s
    mute = RadioFault("reading_loss", MUTE_S[0], MUTE_S[1] - MUTE_S[0])
    with contextlib.ExitStack() as stack:
        air = RadioProcess(player, AirPlan(stations, model, (mute,)), folder / "radio.log")
        stack.callback(air.close)
        homes = [drive.write(folder / drive.name) for drive in drives]
        units = [stack.enter_context(contextlib.closing(Unit(player, h / "vehicle.toml", h, SETTINGS))) for h in homes]
        for unit, other, drive in zip(units, units[::-1], drives, strict=True):
            unit.link_to(other.address)
            unit.settings |= {"beam.driver.address": air.address(drive.name), "record.directory": "recording"}
        start_all(player, *units)
        air.wait_until_ready()
        began_s = player.now_s()
        air.begin(zero_s - began_s)
        for unit, drive in zip(units, drives, strict=True):
            player.follow(timeline(drive.events(), zero_s - began_s, unit.can.send, unit.gnss.write))
        player.run(END_S)
        assert [unit.stop() for unit in units] == [0, 0]
        radio, answers = air.finish()
    heard = {name: [(at_s - began_s, command) for at_s, command in each] for name, each in air.heard.items()}
    return SimpleNamespace(folder=folder, drives=drives, zero_s=zero_s, radio=radio, answers=answers, heard=heard)


def between(run, name, from_s, to_s):
    return [command for at_s, command in run.heard[name] if from_s <= at_s < to_s]


def is_sound(command):
    return command.state is LinkState.TRACKING and not command.limit


def out_share(run, from_s, to_s):
    """Of the commands that met one of the peer's. A daemon that was kept from running is no fault of the loop."""
    levels_db = [
        answer.true_snr_db
        for name, peer in DIRECTIONS
        for command in between(run, name, from_s, to_s)
        if (answer := run.answers.get((name, peer, command.time_s))) and answer.true_snr_db > -np.inf
    ]
    assert len(levels_db) > 100 * (to_s - from_s)
    return float(np.mean(np.array(levels_db) < 2.2))


def until_steady(flags):
    """How many come before the first 30 on end that are true."""
    return next((k for k in range(len(flags) - 30) if all(flags[k : k + 30])), len(flags))


def back_after(run, since_s):
    """The commands that the slower end gave until it steadily had enough true SNR, and said so."""
    waits = []
    for name, peer in DIRECTIONS:
        commands = between(run, name, since_s, END_S)
        answers = [run.answers.get((name, peer, command.time_s)) for command in commands]
        enough = [answer and not -np.inf < answer.true_snr_db < 2.2 for answer in answers]  # as in `out_share`
        waits.append(until_steady([ok and is_sound(command) for ok, command in zip(enough, commands, strict=True)]))
    return max(waits)


def aimed_after(run, since_s):
    """The lead's commands until the peer was steadily in its half-power beam. A reflection does not count."""
    at_s, commands = zip(*((at_s, c) for at_s, c in run.heard["lead"] if since_s <= at_s < END_S), strict=True)
    true_deg, _, _ = line_of_sight(*(drive.truth_at(run.zero_s + np.array(at_s)) for drive in run.drives))
    miss_deg = wrap_deg(np.array([c.azimuth_deg for c in commands]) + ASKEW_DEG["lead"][2] + KNOCK_DEG - true_deg)
    return until_steady(np.abs(miss_deg) < [command.width_az_deg / 2 for command in commands])


def recorded(run, name):
    """A node as the daemon's began, and all that the daemon was fed."""
    recording = Recording(run.folder / name / "recording")
    ((segment, header),) = recording.readable()
    node = Node(recording.setup(header))
    node.restore(header.state)
    return node, [event for block in segment.blocks() for event in block.events if type(event) is not Stop]


def learned_while_held(run, name):
    node, events = recorded(run, name)
    for event in events:
        if (step := node.handle(event)) and step.time_s > run.zero_s + HELD_S[1]:
            break
    return node.health()["radio"]["learned"]["antenna_mount_deg"]


def test_the_loop_locks_holds_learns_and_comes_back(tmp_path):
    """One test, as each of pytest's workers would drive anew for one of its own."""
    run = drive_live(tmp_path)
    for story in (_holds, _learns, _rests_on_poses_meanwhile, _returns_after_a_knock, _acts_on_a_reading_at_once):
        story(run)


def _holds(run):
    assert out_share(run, *HELD_S) < 0.02
    for name in ASKEW_DEG:
        commands = between(run, name, *HELD_S)
        assert np.mean([is_sound(command) for command in commands]) > 0.9
        assert np.median([command.width_az_deg for command in commands]) < 10  # Poses alone need twice that.
        assert 0 < sum(len(command.probes) for command in commands) <= 400 * (HELD_S[1] - HELD_S[0] + 1)


def _learns(run):
    for name, true_deg in ASKEW_DEG.items():
        mount = learned_while_held(run, name)
        assert mount["sd"][2] < 2 and abs(mount["value"][2] - true_deg[2]) < min(4 * mount["sd"][2], 3.5)


def _returns_after_a_knock(run):
    """It turns the beam onto the wall's reflection, which may carry the link until the direct path is found."""
    assert out_share(run, KNOCK_S + 0.5, KNOCK_S + 1.5) < 0.1
    assert 0 < aimed_after(run, KNOCK_S) <= 100  # A search takes several readings, which a busy machine delays.


def _rests_on_poses_meanwhile(run):
    for name, peer in DIRECTIONS:
        meanwhile = between(run, name, MUTE_S[0] + 1, MUTE_S[1])
        assert {(command.state, command.limit) for command in meanwhile} >= {(LinkState.TRACKING, Limit.FEEDBACK)}
        assert all(command.limit for command in meanwhile)
        log = (run.folder / name / "daemon.log").read_text()
        assert log.index(f"no usable readings of {peer}, so the link") < log.index(f"readings of {peer} are back")
    assert back_after(run, MUTE_S[1]) <= 150
    assert out_share(run, KNOCK_S - 2, KNOCK_S) < 0.1


def _acts_on_a_reading_at_once(run):
    """The recording gives the live commands. Without one reading, it gives others from the very next command on."""
    live = [command for _, command in run.heard["lead"]]
    node, events = recorded(run, "lead")
    count = compared = 0
    for k, event in enumerate(events):
        due = compared < 5 and HELD_S[0] + compared < live[min(count, len(live) - 1)].time_s - run.zero_s < HELD_S[1]
        if due and type(event) is Reading and len(event.probes_db) > 1 and None not in event.probes_db:
            deprived = Node(node.setup)
            deprived.restore(node.snapshot())
            steps = filter(None, map(deprived.handle, events[k + 1 :]))
            other = next(step.commands[0] for step in steps if step.commands)
            assert other.time_s == live[count].time_s
            assert (other.azimuth_deg, other.elevation_deg) != (live[count].azimuth_deg, live[count].elevation_deg)
            compared += 1
        if (step := node.handle(event)) and step.commands:
            assert list(step.commands) == live[count : count + 1]
            count += 1
    assert compared == 5


def figures(run):
    node, events = recorded(run, "lead")
    newest_s, prompt = None, []
    for event in events:
        if type(event) is Reading:
            prompt.append(event.command_s == newest_s)
        if (step := node.handle(event)) and step.commands:
            newest_s = step.commands[0].time_s
    judged = [run.radio.judge(*ends, run.zero_s + HELD_S[0], run.zero_s + HELD_S[1]) for ends in DIRECTIONS]
    truths = [run.radio.truth(*ends, run.zero_s + KNOCK_S, run.zero_s + END_S) for ends in DIRECTIONS]
    return {
        "first_sound_s": max(next(at_s for at_s, c in each if is_sound(c)) for each in run.heard.values()),
        "outage": [each.outage for each in judged],
        "above_limit_db": [each.above_limit_db for each in judged],
        "learned": {name: learned_while_held(run, name) for name in ASKEW_DEG},
        "outage_after_the_knock_s": [truth.out.sum() * truth.step_s for truth in truths],
        "commands_until_aimed_after_the_knock": aimed_after(run, KNOCK_S),
        "commands_until_sound_after_the_knock": back_after(run, KNOCK_S),
        "fell_back_after_s": min(at_s for at_s, c in run.heard["lead"] if c.limit == Limit.FEEDBACK) - MUTE_S[0],
        "commands_until_sound_after_readings_return": back_after(run, MUTE_S[1]),
        "readings_in_before_the_next_command": float(np.mean(prompt)),
    }


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or "0"):
        with tempfile.TemporaryDirectory() as scratch:
            found = json.dumps(figures(drive_live(Path(scratch), seed)))
        print(seed, json.loads(found, parse_float=lambda text: round(float(text), 4)))
