"""Cars at chosen places, linked through the real message codec, with a radio worked out here from first principles."""

import heapq
import itertools
import math
import random

import msgspec

from onboard.config.settings import BeamTable, NodeSettings, Settings
from onboard.config.setup import Setup
from onboard.core.events import Reading
from onboard.core.prediction import predict
from onboard.node.linker import Linker
from onboard.support.journal import Journal
from tests.beam.scene import car

START_S, NOISE_DBM, THRESHOLD_DB, FLOOR_DB = 1.75e9, -81.0, 2.2, -24.0


def gain_db(beam, azimuth_deg):
    peak_db = 10 * math.log10(4 / math.radians(beam.width_az_deg) / math.radians(beam.width_el_deg))
    off = (
        math.remainder(beam.azimuth_deg - azimuth_deg, 360) / beam.width_az_deg,
        beam.elevation_deg / beam.width_el_deg,
    )
    return peak_db + max(-12.04 * (off[0] ** 2 + off[1] ** 2), FLOOR_DB)


class Street:
    """`places` gives each car's east and north, and may add its speed to the north. All face north, and are level.

    `own` has settings for single cars, and `wrong_m` how far east of the truth each believes itself to be.
    """

    def __init__(self, places, own=None, *, latency_s=0.01, loss=0.0, step_s=0.02, sd_m=0.03, wrong_m=None, **settings):
        self.places = {name: (*place, 0.0)[:3] for name, place in places.items()}
        self.latency_s, self.loss, self.step_s, self.dice = latency_s, loss, step_s, random.Random(0)
        self.journals, self.cars, self.poses = {name: Journal() for name in places}, {}, {}
        for k, (name, (east, north, speed)) in enumerate(self.places.items()):
            mine = {"min_width_deg": 6.0} | settings | (own or {}).get(name, {})
            codebook = mine.pop("codebook", None)
            setup = Setup(Settings(node=NodeSettings(name=name), beam=BeamTable(**mine)), name, codebook=codebook)
            self.cars[name] = Linker(setup, self.journals[name], session=k)
            east += (wrong_m or {}).get(name, 0.0)
            self.poses[name] = car(east, north, sd_m=sd_m, sd_deg=0.1, velocity_local=(0.0, speed, 0.0)).delayed(
                START_S
            )
        self.feedback = settings.get("feedback", "none") != "none"
        self.time_s, self.mail, self.order, self.on_air = 0.0, [], itertools.count(), {}
        self.log = []  # the time, the sender, its command, and the SINR at which that arrived
        self.meddle = lambda name, datagram: datagram

    def run(self, duration_s):
        """Returns the commands in force at the end, by sender and peer."""
        for _ in range(round(duration_s / self.step_s)):
            self.time_s += self.step_s
            made = [(name, command) for name in self.cars for command in self._step(name)]
            self.log += [(self.time_s, name, command, self.sinr_db(name, command.peer)) for name, command in made]
        return dict(self.on_air)

    def _step(self, name):
        linker, now_s = self.cars[name], START_S + self.time_s
        while self.mail and self.mail[0][0] <= now_s:
            arrival_s, _, to, datagram = heapq.heappop(self.mail)
            if to in self.cars:
                self.cars[to].receive(arrival_s, datagram)
        self.journals[name].time_s = now_s
        linker.locate(predict(self.poses[name], now_s))
        linker.pose.covariance[:] = self.poses[name].covariance
        step = linker.step(now_s, 0.001, None, now_s)
        for other in self.cars:
            if other != name and self.dice.random() >= self.loss:
                datagram = self.meddle(name, step.datagram)
                heapq.heappush(self.mail, (now_s + self.latency_s, next(self.order), other, datagram))
        for command in step.commands:
            self.on_air[name, command.peer] = command
            if command.state == "off":
                del self.on_air[name, command.peer]
            elif self.feedback:
                levels = [self.sinr_db(command.peer, name, beam) + self.dice.gauss(0, 0.7) for beam in command.probes]
                first, *rest = (None if db < -8 else db for db in (self.sinr_db(command.peer, name), *levels))
                first = first and first + self.dice.gauss(0, 0.7)
                linker.beams.read(Reading(now_s, command.peer, command.time_s, first, tuple(rest)))
        return step.commands

    def sinr_db(self, sender, receiver, beam=None):
        sent, listening = self.on_air.get((sender, receiver)), self.on_air.get((receiver, sender))
        if not (sent and listening) or sent.channel != listening.channel:
            return -math.inf
        others = [
            self._level(name, other, receiver, beam or listening)
            for (name, _), other in self.on_air.items()
            if name not in (sender, receiver) and other.channel == sent.channel
        ]
        return 10 * math.log10(self._level(sender, sent, receiver, beam or listening) / (1 + sum(others)))

    def _level(self, sender, sent, receiver, beam):
        (x0, y0, v0), (x1, y1, v1) = self.places[sender], self.places[receiver]
        east, north = x1 - x0, y1 - y0 + (v1 - v0) * self.time_s
        azimuth_deg = math.degrees(math.atan2(-east, north))
        loss_db = 20 * math.log10(4 * math.pi * math.hypot(east, north) * 28e9 / 299_792_458)
        gains_db = gain_db(sent, azimuth_deg) + gain_db(beam, azimuth_deg + 180)
        return 10 ** ((sent.power_dbm + gains_db - loss_db - NOISE_DBM) / 10)

    def since(self, from_s):
        """The commands that were on the air, each with its sender and SINR."""
        return [(name, c, sinr_db) for at_s, name, c, sinr_db in self.log if at_s > from_s and c.state != "off"]

    def unwarned(self, from_s=0.0):
        """The share of the commands that claimed their target, and yet were out."""
        claimed = [sinr_db for _, c, sinr_db in self.since(from_s) if not c.limit and c.outage <= 0.01]
        return sum(sinr_db < THRESHOLD_DB for sinr_db in claimed) / len(claimed)

    def holding(self):
        """The pairs whose two ends both claim the target, and have it."""
        up = {ends for ends, c in self.on_air.items() if not c.limit and self.sinr_db(*ends) >= THRESHOLD_DB}
        return {a + b for a, b in up if a < b and (b, a) in up}

    def copy_of(self, other):
        for name, linker in self.cars.items():
            linker.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(other.cars[name].snapshot())))
        self.time_s, self.mail, self.on_air = other.time_s, other.mail.copy(), other.on_air.copy()
        self.order = itertools.count(10**9)
        self.dice.setstate(other.dice.getstate())


def pairs(*links):
    """Settings that give each car just these peers, as in "ab"."""
    names = sorted({*"".join(links)})
    return {name: {"peers": tuple(link.replace(name, "") for link in links if name in link)} for name in names}
