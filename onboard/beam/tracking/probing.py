"""Which probes to ask for, within the budget."""

import functools
import math

from onboard.beam.command import MAX_PROBES
from onboard.beam.line_of_sight.geometry import AZ, EL, Pair
from onboard.beam.tracking.beams import Formed
from onboard.beam.tracking.link import Loop, Probing
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import Sighting, Track
from onboard.support.bounds import greater, lesser

STEADY_SHARE = 0.75  # of the budget. The rest is kept for trouble
# Sigmas, in widths of the narrowest beam, above which probes are worth their air time, and worth the reserve.
WORTH, URGENT = 0.04, 0.1
PROBE_EVERY_S, AUDIT_EVERY_S = 0.1, 0.5  # at least, whatever the track believes
SWEEP_SHARE = 0.4  # of the budget, at most, for one sweep...
SWEEP_WIDTHS = 0.45  # ...which is made from this sigma on...
SWEEP_SIGMAS, SWEEP_STEP = 2.5, 0.65  # ...this far out, and this many widths apart
MURKY, MURKY_SWEEP_S = 0.1, 1.5  # over a floor this high, sweep this often
KEEN_SD = math.radians(9.0)
OPEN_SDS = math.radians(28.0), math.radians(6.0)
GOLDEN = (math.sqrt(5) - 1) / 2
UPRIGHT = (0.0, 0.0)


def choose_probes(
    radio: Radio, loop: Loop, track: Track, sighting: Sighting, time_s: float, step_s: float
) -> list[Formed]:
    """And charge them to the budget."""
    probing, hearing, per_s, finest = loop.probing, loop.hearing, radio.probes_per_s, radio.beams.finest
    needs = math.sqrt(sighting.var_az) / finest[AZ], math.sqrt(sighting.var_el) / finest[EL]
    doubt = in_doubt(loop)
    if time_s < probing.due_s and needs[AZ] < WORTH > needs[EL] and not doubt:
        return []
    # The reserve is no use while nothing is heard: the peer may not yet have raised its power.
    troubled = needs[AZ] > URGENT or needs[EL] > URGENT or doubt
    urgent = troubled and loop.lock.listening and hearing.heard_s == hearing.answered_s
    room = allowance(probing, time_s, per_s, urgent)
    if room < 1 or (not loop.lock.listening and time_s < max(probing.probed_s) + PROBE_EVERY_S):
        return []
    # One command takes its share of the budget, and in trouble a pair for each angle if more steps are soon to come.
    few, many = _batches(per_s, int(per_s * step_s * STEADY_SHARE), urgent and step_s < PROBE_EVERY_S / 2)
    few = few if few < room else room
    whole = time_s >= probing.sweep_s and room >= many
    # Over a high floor, a side lobe is too like the main one for a few probes to tell them apart.
    murky = radio.receiver.floor > MURKY and time_s > probing.sweep_s + MURKY_SWEEP_S
    astray = whole and (murky or not loop.plan.covers)
    wide = sighting.var_az >= ((SWEEP_WIDTHS if whole else 2 * SWEEP_WIDTHS) * radio.beams.widest[AZ]) ** 2
    if astray or wide:
        probes = _sweep(radio, loop, track, sighting, many if whole else few, whole, astray)
        probing.probed_s[AZ] = time_s
        if whole:
            probing.sweep_s = time_s + len(probes) / (SWEEP_SHARE * per_s)
    else:
        probes = _refine(radio, loop, track, sighting, needs, time_s, min(few + (probing.clue is not None), room))
    if probes:
        probing.spent.extend([time_s - probing.skew_s] * len(probes))
        due_s = greater(probing.next_s, time_s - step_s) + len(probes) / (STEADY_SHARE * per_s)
        probing.due_s = lesser(min(probing.probed_s) + PROBE_EVERY_S, probing.audited_s + AUDIT_EVERY_S)
        probing.next_s = lesser(due_s, time_s + 4 / per_s)
    return probes


@functools.lru_cache(maxsize=64)
def _batches(per_s: float, share: int, pressed: bool) -> tuple[int, int]:
    """The most probes in a command: usually, and for a whole sweep."""
    return min(max(share, 4 if pressed else 2), 5), min(max(int(SWEEP_SHARE * per_s), 4), int(per_s), MAX_PROBES)


def in_doubt(loop: Loop) -> bool:
    """Of being on the main lobe."""
    return loop.hearing.misfits > 0.5 or (loop.lock.weak_s < math.inf and not loop.lock.faded)


def allowance(probing: Probing, time_s: float, per_s: float, urgent: bool) -> int:
    spent = probing.spent
    while spent and spent[0] < time_s - probing.skew_s - 1 + 1e-6:
        spent.popleft()
    if urgent:
        return int(per_s) - len(spent)
    return int(greater(STEADY_SHARE * per_s, lesser(per_s, 3))) - len(spent) if time_s >= probing.next_s else 0


def _refine(
    radio: Radio, loop: Loop, track: Track, sighting: Sighting, needs: Pair, time_s: float, room: int
) -> list[Formed]:
    """A pair across each angle that needs one, the neediest first; now and then, a look for a stronger lobe."""
    probing, beams, doubt, probes = loop.probing, radio.beams, in_doubt(loop), []
    if probing.clue is not None:
        probes.append(beams.toward(track, sighting, loop.plan, probing.clue))
        probing.clue = None
    waited_s = lesser(time_s - probing.probed_s[AZ], 1.0), lesser(time_s - probing.probed_s[EL], 1.0)
    level_db = loop.hearing.level_db if loop.lock.locked else math.inf
    for axis in (AZ, EL) if needs[AZ] * (1 + waited_s[AZ]) > needs[EL] * (1 + waited_s[EL]) else (EL, AZ):
        due = needs[axis] > WORTH or doubt or waited_s[axis] >= PROBE_EVERY_S
        if due and needs[axis] and room - len(probes) >= 2:
            probes += beams.pair(track, sighting, radio.receiver, loop.plan, axis, level_db)
            probing.probed_s[axis] = time_s
    due = time_s >= probing.audited_s + AUDIT_EVERY_S
    if due and len(probes) < allowance(probing, time_s, radio.probes_per_s, True):
        side, probing.audited_s = draw(probing), time_s
        if loop.lock.suspect_s < math.inf:
            probes.append(opened(radio, loop, track, sighting))
        else:
            offset = math.copysign(lesser((1.2 + 2.5 * abs(side)) * loop.plan.lobe.width_az, math.pi), side)
            probes.append(beams.toward(track, sighting, loop.plan, (offset, 0.0)))
    return probes


def opened(radio: Radio, loop: Loop, track: Track, sighting: Sighting) -> Formed:
    """A beam that takes in any knock. A side lobe passes for an obstacle, until such a beam hears more."""
    wide = sighting._replace(var_az=OPEN_SDS[AZ] ** 2, var_el=OPEN_SDS[EL] ** 2)
    return radio.beams.toward(track, wide, loop.plan, UPRIGHT)


def shot_in_the_dark(radio: Radio, loop: Loop, track: Track, sighting: Sighting) -> Formed:
    """Every other one is narrower and nearer in, as the peer's power may not do for the widest beam."""
    offset = math.pi * draw(loop.probing) * lesser(loop.lock.spread[AZ], 1.0)
    if loop.probing.draws % 2:
        sighting = sighting._replace(var_az=lesser(sighting.var_az, KEEN_SD**2), var_el=sighting.var_el / 4)
        offset /= 3
    return radio.beams.toward(track, sighting, loop.plan, (offset, 0.0))


def _sweep(
    radio: Radio, loop: Loop, track: Track, sighting: Sighting, most: int, whole: bool, astray: bool
) -> list[Formed]:
    """Where no beam is wide enough for the sigma, a row of them. Each sweep looks between the last ones."""
    beams, sd = radio.beams, math.sqrt(sighting.var_az)
    width = beams.toward(track, sighting, loop.plan, UPRIGHT).lobe.width_az
    all_round = astray or (whole and not loop.lock.locked)
    reach = math.pi if all_round else min((SWEEP_SIGMAS if whole else 1.2) * sd, math.pi)
    count, phase = min(math.ceil(2 * reach / (SWEEP_STEP * width)), 64), draw(loop.probing) / 2 + 0.5
    tall = sighting.var_el > (SWEEP_WIDTHS * beams.widest[EL]) ** 2
    above = draw(loop.probing) * math.sqrt(sighting.var_el) if tall else 0.0
    looks = [
        beams.toward(track, sighting, loop.plan, (reach * (2 * (k + phase) / count - 1), above)) for k in range(count)
    ]
    looks = sorted({look.told: look for look in looks}.values(), key=lambda look: look.told.azimuth_deg)
    if len(looks) <= most:
        return looks
    if len(looks) < 1.5 * most:  # Nearly all can be had, so keep the two ends of the scan.
        return [looks[round(k * (len(looks) - 1) / (most - 1))] for k in range(most)]
    return [looks[int((k + phase) * len(looks) / most) % len(looks)] for k in range(most)]


def draw(probing: Probing) -> float:
    """From −1 to 1, each as far as can be from those before."""
    probing.draws += 1
    return 2 * (probing.draws * GOLDEN % 1) - 1
