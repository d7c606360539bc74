"""The campaign's stand-in for release 0.2.0, beside the real one."""

import math

import msgspec
import pytest

from onboard.beam.command import BeamCommand
from onboard.core.events import Datagram, Reading
from onboard.lab.faults.campaign import Trial
from onboard.lab.faults.car import FaultyCar
from onboard.lab.faults.convoy import ROUTES, Convoy
from onboard.lab.faults.outcome import CLAIMED, Tally
from onboard.node.linker import Step
from onboard.node.node import Node
from onboard.sim.drive import simulate
from onboard.sim.faults import Fault, RadioFault
from onboard.sim.variety import random_scenario
from tests.old_release import running

SEED, DURATION_S = 102, 70.0
ANSWER = msgspec.json.Decoder(tuple[tuple[float, list[BeamCommand], bytes | None] | None, float])
MIXES = [
    [(1, Fault("restart", 22.0, 1.0))],
    [(0, Fault("restart", 31.0, 1.0))],
    [(0, RadioFault("knock", 40.0, size=20.0)), (1, Fault("datagram_loss", 40.0, 3.0))],
    [(0, RadioFault("reading_stuck", 51.0, 3.0)), (1, Fault("gnss_loss", 50.0, 5.0))],
]


class Released:
    """Stands where a Node would, and has the process do its work."""

    def __init__(self, process, path, setup, session):
        self.name, self.sensors, self.tick_due_s = setup.settings.node.name, Node(setup).sensors, -math.inf
        self._process, self._events = process, []
        self._tell({"path": str(path), "session": session})

    def handle(self, event):
        if type(event) is not Reading:
            self._events.append(event)
        if type(event) in (Reading, Datagram):
            return None
        self._tell(self._events)
        self._events = []
        step, self.tick_due_s = ANSWER.decode(self._process.stdout.readline())
        return step and Step(step[0], None, *step[1:])

    def _tell(self, what):
        print(msgspec.json.encode(what).decode(), file=self._process.stdin, flush=True)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["probes", "none"])
def test_a_node_fares_alike_beside_the_real_release(feedback, request, tmp_path_factory, tmp_path, monkeypatch):
    convoy = Convoy(SEED, feedback, old_peer=True, keyed=False)
    mixes = [[each for each in mix if feedback != "none" or type(each[1]) is Fault] for mix in MIXES]
    played = Trial(convoy, convoy.drives(duration_s=DURATION_S), mixes).run()

    follower = simulate(random_scenario(SEED, 2, ROUTES[SEED % len(ROUTES)], DURATION_S))[1]
    path = follower.write(tmp_path) / "vehicle.toml"
    path.write_text(path.read_text() + "[beam]\nmin_width_deg = 6\nshadowing_db = 3\nmax_power_dbm = 23\n")
    with running("tests/lab/released_car.py", request, tmp_path_factory) as process:

        def new_node(_, setup, session):
            old = setup.settings.node.name == follower.name
            return Released(process, path, setup, session) if old else Node(setup, session=session)

        monkeypatch.setattr(FaultyCar, "new_node", new_node)
        trial = Trial(convoy, convoy.drives(duration_s=DURATION_S), mixes)
        trial.cars[1].old = False  # It gets each message whole, and its own go as they are.
        real = trial.run()
    for outcome in (played, real):
        assert outcome.breaches == [] and len(outcome.recoveries_s) == len(mixes)
        assert outcome.tally(CLAIMED).outage < 0.01 and sum(outcome.tallies.values(), Tally()).outage < 0.2
    assert real.recoveries_s == pytest.approx(played.recoveries_s, abs=2)
