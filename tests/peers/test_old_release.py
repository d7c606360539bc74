"""Today's nodes beside a real 0.2.0, installed from this repository's history. All are roadside units."""

import json
import math
import random

import pytest

from onboard.api import Node, Reading, load_setup
from onboard.peers.keys import Keys
from tests.old_release import running
from tests.peers.old_node import advance

START_S, STEP_S = 1.75e9, 0.0101
PLACES = {"a": 0, "b": 1, "old": 2}


@pytest.fixture(scope="module")
def old(request, tmp_path_factory):
    with running("tests/peers/old_node.py", request, tmp_path_factory) as process:
        yield process


class Street:
    """Everyone hears everyone, a step later. The new nodes' radios hear their peers well."""

    def __init__(self, folder, feedback, old):
        (folder / "fleet.key").write_text(Keys(bytes(range(32))).text())
        for name, place in PLACES.items():
            beam = "" if name == "old" else f'[beam]\nfeedback = "{feedback}"\n'
            (folder / name).write_text(
                f'[node]\nname = "{name}"\n[link]\nkey_file = "fleet.key"\n{beam}'
                f"[roadside]\nlat_deg = {45 + 3e-4 * place}\nlon_deg = 9\nheight_m = 100\nheading_deg = 0\n"
            )
        self.nodes = {name: Node(load_setup(folder / name), session=k) for k, name in enumerate("ab")}
        self.old, self.time_s, self.air, self.states, self.old_counters = old, START_S, {}, {}, {}
        self.dice = random.Random(0)
        print(json.dumps(str(folder / "old")), file=old.stdin, flush=True)

    def run(self, seconds, with_old):
        """Returns the version of each message that the new nodes sent."""
        versions = []
        for _ in range(round(seconds / STEP_S)):
            self.time_s += STEP_S
            heard, self.air = list(self.air.values()), {}
            for name, node in self.nodes.items():
                step = advance(node, self.time_s, heard)
                self.air[name], self.states[name] = step.datagram, {each.peer: each.state for each in step.commands}
                versions.append(step.datagram[2])
                for command in step.commands:
                    node.handle(self._reading(name, command))
            if with_old:
                print(json.dumps([self.time_s, [data.hex() for data in heard]]), file=self.old.stdin, flush=True)
                data, self.states["old"], self.old_counters = json.loads(self.old.stdout.readline())
                self.air["old"] = bytes.fromhex(data)
        return versions

    def _reading(self, name, command):
        toward_deg = 0 if PLACES[command.peer] > PLACES[name] else 180

        def level_db(beam):
            off_az = ((beam.azimuth_deg - toward_deg + 180) % 360 - 180) / beam.width_az_deg
            loss_db = min(12 * (off_az**2 + (beam.elevation_deg / beam.width_el_deg) ** 2), 25)
            return 20 - loss_db - 10 * math.log10(beam.width_az_deg * beam.width_el_deg / 100) + self.dice.gauss(0, 0.5)

        snr_db = None if command.state == "off" else level_db(command)
        return Reading(self.time_s, command.peer, command.time_s, snr_db, tuple(map(level_db, command.probes)))

    def all_track(self, *names):
        return all(self.states[name] == {peer: "tracking" for peer in names if peer != name} for name in names)

    def have_reports(self):
        return [self.nodes[name].health()["radio"]["links"][peer]["peer_reports"] for name, peer in ("ab", "ba")]


def test_new_nodes_speak_version_1_while_an_old_one_is_near_or_their_feedback_is_off(old, tmp_path):
    """One test, so that parallel workers do not each compile the old release."""
    street = Street(tmp_path, "probes", old)
    assert set(street.run(0.5, with_old=False)) == {2} and street.have_reports() == [True, True]
    assert set(street.run(1.5, with_old=True)[2:]) == {1} and street.have_reports() == [False, False]
    assert street.all_track("a", "b", "old")
    refused = {key: count for key, count in street.old_counters.items() if key.startswith("peers.refused")}
    assert refused == {"peers.refused.unknown_version": 4}  # sent before the new nodes had heard it
    assert set(street.run(1.9, with_old=False)) == {1}
    assert set(street.run(1.5, with_old=False)[40:]) == {2}
    assert street.all_track("a", "b") and street.have_reports() == [True, True]

    street = Street(tmp_path, "none", old)
    assert set(street.run(0.5, with_old=False) + street.run(1.0, with_old=True)) == {1}
    assert street.all_track("a", "b", "old") and not any("version" in key for key in street.old_counters)
