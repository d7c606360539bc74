"""What a receiver takes in of its peer and of everyone else. It runs for every command and sample, so it is compiled.

The rays add as powers, as they do in a channel much wider than the inverse of their delay.
"""

import math

import numpy as np

from onboard.sim.radio import world as w
from onboard.sim.radio.patterns import gain
from onboard.sim.radio.rays import apart_m, locate, trace
from onboard.sim.radio.world import World
from onboard.support.jit import Array, kernel

# A beam as a command names it: its row among the listed ones, or else FREE and its shape in degrees.
LISTED, AZIMUTH_DEG, ELEVATION_DEG, WIDTH_AZ_DEG, WIDTH_EL_DEG = range(5)
FREE = -1.0
RAD = math.pi / 180
# A sample of one command in force. The two levels are NaN unless the peer listens on that channel.
NUMBER, LINK, RANGE_M, SNR_DB, ALONE_DB, POWER_DBM, CAUSE, PANEL_NUMBER, SAMPLE_SIZE = range(9)


@kernel
def obey(
    world: World,
    car: int,
    peer: int,
    time_s: float,
    until_s: float,
    asked: Array,
    facts: tuple[float, float, float, float, float],
) -> bool:
    """Put a command in force with the first beam of `asked`, and `facts` from POWER_MW on. With none, it is off.

    Each beam's first column then gets its level in dB, over noise and interference. False if a place is unknown.
    """
    link = car * len(world.cars) + peer
    world.until_s[link] = until_s
    if world.heard[w.HEARD_BY_CAR] != car:
        world.heard[w.HEARD_BY_PANEL] = math.nan
    if not len(asked):
        return False
    _form(world, car, asked, 0, link)
    for column in range(len(facts)):
        world.commands[link, w.POWER_MW + column] = facts[column]
    locate(world, time_s)
    if math.isnan(apart_m(world.now, car, peer)):
        return False
    for k in range(len(asked)):
        _form(world, car, asked, k, w.TRIAL)
        signal, interference = _take_in(world, car, peer, w.TRIAL)
        asked[k, 0] = 10 * np.log10(signal / (1 + interference))
    return True


@kernel
def sample(
    world: World, start_s: float, step_s: float, number: int, before_s: float, out: Array, row: int
) -> tuple[int, int]:
    """From the sample of this number on, and into `out` from this row on, while there is room. Returns the next two."""
    count, commands, until_s = len(world.cars), world.commands, world.until_s
    while start_s + number * step_s < before_s and row + count**2 <= len(out):
        time_s, first_row = start_s + number * step_s, row
        locate(world, time_s)
        for car in range(count):
            for sender in range(count):
                link, back = sender * count + car, car * count + sender
                if until_s[link] >= time_s:
                    signal = interference = math.nan
                    range_m = apart_m(world.now, car, sender)
                    if until_s[back] >= time_s and _meet(commands, link, back) and not math.isnan(range_m):
                        signal, interference = _take_in(world, car, sender, back)
                    out[row, NUMBER], out[row, LINK], out[row, RANGE_M] = number, link, range_m
                    out[row, SNR_DB], out[row, ALONE_DB] = (
                        10 * np.log10(signal / (1 + interference)),
                        10 * np.log10(signal),
                    )
                    out[row, POWER_DBM], out[row, CAUSE] = commands[link, w.POWER_DBM], commands[link, w.CAUSE]
                    out[row, PANEL_NUMBER] = commands[link, w.PANEL_NUMBER]
                    row += 1
        # With nothing on the air, there will be nothing until the next command.
        number = number + 1 if row > first_row else max(number + 1, math.floor((before_s - start_s) / step_s))
    return number, row


@kernel
def best_shares(world: World, car: int, sender: int, times_s: Array, shares: Array) -> None:
    """Fill in the share of the sender's power that arrives along the better ray, with the best beam at each end."""
    cars, rays = world.cars, world.rays
    for k in range(len(times_s)):
        locate(world, times_s[k])
        if math.isnan(apart_m(world.now, car, sender)):
            shares[k] = math.nan
            continue
        best = 0.0
        for here in range(int(cars[car, w.PANELS_FROM]), int(cars[car, w.PANELS_TO])):
            for there in range(int(cars[sender, w.PANELS_FROM]), int(cars[sender, w.PANELS_TO])):
                trace(world, here, there)
                for ray in rays[here, there]:
                    share = ray[w.SHARE]
                    if share * _highest_peak(world, car) * _highest_peak(world, sender) > best:
                        share *= _best_gain(world, car, here, ray[w.HERE_AZ], ray[w.HERE_EL])
                        if share * _highest_peak(world, sender) > best:
                            best = max(best, share * _best_gain(world, sender, there, ray[w.THERE_AZ], ray[w.THERE_EL]))
        shares[k] = best


@kernel
def coupled(world: World, here: int, there: int, listening: int, sending: int) -> float:
    """The share of the power that passes between the beams of two commands, along the rays as last traced."""
    commands, cuts, share = world.commands, world.cuts, 0.0
    for ray in world.rays[here, there]:
        sent = gain(commands, sending, cuts, ray[w.THERE_AZ], ray[w.THERE_EL])
        share += sent * ray[w.SHARE] * gain(commands, listening, cuts, ray[w.HERE_AZ], ray[w.HERE_EL])
    return share


@kernel
def _form(world: World, car: int, asked: Array, k: int, row: int) -> None:
    """Put an asked beam into a row of `world.commands`. A free one is no narrower than the settings allow."""
    beams, cars = world.commands, world.cars
    if asked[k, LISTED] != FREE:
        for column in range(w.BEAM_SIZE):
            beams[row, column] = world.beams[int(cars[car, w.BEAMS_FROM] + asked[k, LISTED]), column]
        return
    least, across, upward = cars[car, w.LEAST_WIDTH], RAD * asked[k, WIDTH_AZ_DEG], RAD * asked[k, WIDTH_EL_DEG]
    across, upward = across if across > least else least, upward if upward > least else least
    peak = cars[car, w.GAIN_SR] / (across * upward)
    shape = (
        0.0,
        RAD * asked[k, AZIMUTH_DEG],
        RAD * asked[k, ELEVATION_DEG],
        across,
        upward,
        peak,
        peak * world.model[w.SIDE_LOBES],
    )
    for column in range(w.BEAM_SIZE):
        beams[row, column] = shape[column] if column < len(shape) else 0.0


@kernel
def _meet(commands: Array, link: int, other: int) -> bool:
    """Whether two commands are on one channel."""
    one, two = commands[link, w.CHANNEL], commands[other, w.CHANNEL]
    return bool(one == two or one == w.ANY_CHANNEL or two == w.ANY_CHANNEL)


@kernel
def _take_in(world: World, car: int, peer: int, k: int) -> tuple[float, float]:
    """The peer's signal and the interference in the beam of row `k` of the commands, each over the noise."""
    cars, commands, arriving, heard = world.cars, world.commands, world.arriving, world.heard
    link, back, time_s = car * len(cars) + peer, peer * len(cars) + car, world.now[0, w.TIME]
    here = int(cars[car, w.PANELS_FROM] + commands[k, w.PANEL])
    if heard[w.HEARD_BY_PANEL] != here or heard[w.HEARD_ON_CHANNEL] != commands[link, w.CHANNEL]:
        _gather(world, car, here, link)
    signal = interference = 0.0
    if world.until_s[back] >= time_s and _meet(commands, link, back):
        there = int(cars[peer, w.PANELS_FROM] + commands[back, w.PANEL])
        signal = commands[back, w.POWER_MW] * coupled(world, here, there, k, back)
    for there in range(len(arriving)):
        if arriving[there, w.DIRECT] > 0 and not cars[peer, w.PANELS_FROM] <= there < cars[peer, w.PANELS_TO]:
            for way, ray in enumerate(world.rays[here, there]):
                interference += arriving[there, way] * gain(commands, k, world.cuts, ray[w.HERE_AZ], ray[w.HERE_EL])
    return signal / cars[car, w.NOISE_MW], interference / cars[car, w.NOISE_MW]


@kernel
def _gather(world: World, car: int, here: int, link: int) -> None:
    """What all other cars send to one panel on a link's channel. It serves every beam that is formed there."""
    cars, commands, arriving, heard = world.cars, world.commands, world.arriving, world.heard
    count, time_s, until_s = len(cars), world.now[0, w.TIME], world.until_s
    arriving.fill(0.0)
    for sender in range(count):
        if sender == car or math.isnan(world.now[sender, w.PLACE]):
            continue
        for other in range(sender * count, (sender + 1) * count):
            if until_s[other] >= time_s and _meet(commands, link, other):
                there = int(cars[sender, w.PANELS_FROM] + commands[other, w.PANEL])
                if world.rays[here, there, w.DIRECT, w.SEEN_S] != time_s:
                    trace(world, here, there)
                for way, ray in enumerate(world.rays[here, there]):
                    sent = gain(commands, other, world.cuts, ray[w.THERE_AZ], ray[w.THERE_EL])
                    arriving[there, way] += commands[other, w.POWER_MW] * sent * ray[w.SHARE]
    heard[w.HEARD_BY_CAR], heard[w.HEARD_BY_PANEL], heard[w.HEARD_ON_CHANNEL] = car, here, commands[link, w.CHANNEL]


@kernel
def _highest_peak(world: World, car: int) -> float:
    cars = world.cars
    if cars[car, w.BEAMS_TO]:
        return float(world.beams[int(cars[car, w.BEAMS_FROM]), w.PEAK])
    return float(cars[car, w.GAIN_SR] / cars[car, w.LEAST_WIDTH] ** 2)


@kernel
def _best_gain(world: World, car: int, panel: int, azimuth: float, elevation: float) -> float:
    cars, beams, best = world.cars, world.beams, 0.0
    if not cars[car, w.BEAMS_TO]:
        return _highest_peak(world, car)
    for k in range(int(cars[car, w.BEAMS_FROM]), int(cars[car, w.BEAMS_TO])):
        if beams[k, w.PANEL] + cars[car, w.PANELS_FROM] == panel and beams[k, w.PEAK] > best:
            best = max(best, gain(beams, k, world.cuts, azimuth, elevation))
    return best
