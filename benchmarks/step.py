"""The processor time of a node's step with one link: with the loop open, and closed by probes."""

import gc
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row
from onboard.config.setup import Setup
from onboard.core.events import Event
from onboard.node.node import Node
from onboard.replay.convoy import Car, run_convoy
from onboard.sim.drive import Scenario, simulate
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.station import Station

SECONDS, ROUNDS, SLICES = 30.0, 5, 30


def record(feedback: str) -> tuple[Setup, list[Event]]:
    """All that the leader of two cars is given: frames, fixes, its peer's messages and its radio's readings."""
    drives = simulate(Scenario(duration_s=SECONDS, parked_s=0.0, gap_s=1.5))
    nodes = [Node(drive.setup([f'beam.feedback="{feedback}"']), session=k) for k, drive in enumerate(drives)]
    pairs, events, handle = list(zip(nodes, drives, strict=True)), list[Event](), nodes[0].handle
    nodes[0].handle = lambda event: events.append(event) or handle(event)
    stations = [Station.of(node.setup, drive.truth) for node, drive in pairs]
    radio = SimulatedRadio(stations, judging=False) if feedback != "none" else None
    for _ in run_convoy([Car(node, drive.events(), drive.gnss_minus_log_s) for node, drive in pairs], radio=radio):
        pass
    return nodes[0].setup, events


def play(setup: Setup, events: list[Event]) -> Iterator[tuple[float, int]]:
    """To a fresh node, which does just the same. Gives each slice's seconds and commands that track."""
    handle, size = Node(setup).handle, len(events) // SLICES
    for first in range(0, size * SLICES, size):
        part, began_s = events[first : first + size], time.process_time()
        steps = list(map(handle, part))
        took_s = time.process_time() - began_s
        yield took_s, sum(command.state == "tracking" for step in steps if step for command in step.commands)


def step_us(*runs: tuple[Setup, list[Event]]) -> list[float]:
    """The runs take turns, slice by slice, so that they meet the same noise. Each slice counts at its quickest."""
    gc.freeze()
    rounds = [list(zip(*(play(*run) for run in runs), strict=True)) for _ in range(ROUNDS)]
    settled = range(SLICES // 5, SLICES)
    best = [[min(each[part][k] for each in rounds) for part in settled] for k in range(len(runs))]
    return [1e6 * sum(took_s for took_s, _ in parts) / sum(count for _, count in parts) for parts in best]


def measure(folder: Path, drives: Path) -> Iterator[Row]:
    open_us, closed_us = step_us(record("none"), record("probes"))
    yield Row("A step of one link, open loop", f"{open_us:.0f} µs")
    measured = f"{closed_us:.0f} µs, {closed_us / open_us:.2f} times"
    yield Row("The same with probes", measured, "1.5 times", closed_us <= 1.5 * open_us)
