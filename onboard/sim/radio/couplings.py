"""The truth of one instant as a matrix, from which a planner who knew everything could set the powers."""

import itertools

import msgspec
import numpy as np

from onboard.scoring.geodesy import Array
from onboard.scoring.traffic import NEAREST_M
from onboard.sim.radio import world as w
from onboard.sim.radio.levels import coupled
from onboard.sim.radio.rays import apart_m, locate, trace
from onboard.sim.radio.world import World


class Couplings(msgspec.Struct, frozen=True):
    """Of the links that both ends keep. Transmissions 2k and 2k + 1 are the two directions of link k."""

    gains: Array  # [i, j]: what a milliwatt of j gives in the beam that listens to i, over the noise, on one channel
    power_mw: Array
    peak_gain: Array  # of the sending beam
    channel: Array
    claimed: np.ndarray  # The command gives no warning.

    def levels(self) -> Array:
        """Each one's signal over noise and interference, as the commands stand."""
        free = self.channel == w.ANY_CHANNEL
        meet = (self.channel[:, None] == self.channel) | free[:, None] | free
        place = np.arange(len(free))
        taken = self.gains * self.power_mw * meet[place ^ 1]  # A car listens on the channel that it sends on.
        return np.asarray(taken.diagonal() / (1 + taken.sum(axis=1, where=place[:, None] != place)))


def couplings(world: World, time_s: float) -> Couplings:
    count = len(world.cars)
    locate(world, time_s)
    in_force, ends = world.until_s.reshape(count, count) >= time_s, list[tuple[int, int]]()
    for a, b in itertools.combinations(range(count), 2):
        if in_force[a, b] and in_force[b, a] and apart_m(world.now, a, b) >= NEAREST_M:
            ends += [(a, b), (b, a)]
    gains, rows = np.zeros((len(ends), len(ends))), [sender * count + receiver for sender, receiver in ends]
    panels = [int(world.cars[row // count, w.PANELS_FROM] + world.commands[row, w.PANEL]) for row in rows]
    for i, j in np.ndindex(gains.shape):
        if i == j or ends[j][0] not in ends[i]:
            trace(world, panels[i ^ 1], panels[j])
            share = coupled(world, panels[i ^ 1], panels[j], rows[i ^ 1], rows[j])
            gains[i, j] = share / world.cars[ends[i][1], w.NOISE_MW]
    power_mw, peak, channel, cause = world.commands[rows][:, [w.POWER_MW, w.PEAK, w.CHANNEL, w.CAUSE]].T
    return Couplings(gains, power_mw, peak, channel, cause == 0)
