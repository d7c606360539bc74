"""Which probes to ask for, within the budget; and which way a command leans when there are none to be had."""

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
DITHER_SIGMAS, DITHER_WIDTHS = 2.2, (0.15, 0.33)
TEST_BELOW, TEST_WIDTHS = 3.0, 0.68  # while the odds of a main lobe are below this, commands lean far enough to show it
TURN_STEPS = 8
PLENTY = 16  # probes in hand, for a search to do without leaning
GOLDEN = (math.sqrt(5) - 1) / 2
UPRIGHT = (0.0, 0.0)


def choose_probes(
    radio: Radio, loop: Loop, track: Track, sighting: Sighting, time_s: float, step_s: float
) -> list[Formed]:
    """And charge them to the budget."""
    probing, hearing, per_s, finest = loop.probing, loop.hearing, radio.probes_per_s, radio.beams.finest
    needs = math.sqrt(sighting.var_az) / finest[AZ], math.sqrt(sighting.var_el) / finest[EL]
    # The reserve is no use while nothing is heard: the peer may not yet have raised its power.
    troubled = needs[AZ] > URGENT or needs[EL] > URGENT or _in_doubt(loop)
    urgent = troubled and loop.lock.listening and hearing.heard_s == hearing.answered_s
    room = allowance(probing, time_s, per_s, urgent)
    if room < 1 or (not loop.lock.listening and time_s < max(probing.probed_s) + PROBE_EVERY_S):
        return []
    # One command takes its share of the budget, and in trouble a pair for each angle if more steps are soon to come.
    few, many = _batches(per_s, int(per_s * step_s * STEADY_SHARE), urgent and step_s < PROBE_EVERY_S / 2)
    few = few if few < room else room
    whole = time_s >= probing.sweep_s and room >= many
    if probes := _sweep(radio, loop, track, sighting, many if whole else few, whole):
        probing.probed_s[AZ] = time_s
        if whole:
            probing.sweep_s = time_s + len(probes) / (SWEEP_SHARE * per_s)
    else:
        probes = _refine(radio, loop, track, sighting, needs, time_s, min(few + (probing.clue is not None), room))
    if probes:
        probing.spent.extend([time_s - probing.skew_s] * len(probes))
        due_s = greater(probing.next_s, time_s - step_s) + len(probes) / (STEADY_SHARE * per_s)
        probing.next_s = lesser(due_s, time_s + 4 / per_s)
    return probes


@functools.lru_cache(maxsize=64)
def _batches(per_s: float, share: int, pressed: bool) -> tuple[int, int]:
    """The most probes in a command: usually, and for a whole sweep."""
    return min(max(share, 4 if pressed else 2), 5), min(max(int(SWEEP_SHARE * per_s), 4), int(per_s), MAX_PROBES)


def _in_doubt(loop: Loop) -> bool:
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
    probing, beams, probes = loop.probing, radio.beams, []
    if probing.clue is not None:
        probes.append(beams.toward(track, sighting, loop.plan, probing.clue))
        probing.clue = None
    waited_s = lesser(time_s - probing.probed_s[AZ], 1.0), lesser(time_s - probing.probed_s[EL], 1.0)
    level_db = loop.hearing.level_db if loop.lock.locked else math.inf
    for axis in (AZ, EL) if needs[AZ] * (1 + waited_s[AZ]) > needs[EL] * (1 + waited_s[EL]) else (EL, AZ):
        due = needs[axis] > WORTH or _in_doubt(loop) or waited_s[axis] >= PROBE_EVERY_S
        if due and needs[axis] and room - len(probes) >= 2:
            probes += beams.pair(track, sighting, radio.receiver, loop.plan, axis, level_db)
            probing.probed_s[axis] = time_s
    due = time_s >= probing.audited_s + AUDIT_EVERY_S
    if due and len(probes) < allowance(probing, time_s, radio.probes_per_s, True):
        side, probing.audited_s = draw(probing), time_s
        offset = math.copysign(lesser((1.2 + 2.5 * abs(side)) * loop.plan.lobe.width_az, math.pi), side)
        probes.append(beams.toward(track, sighting, loop.plan, (offset, 0.0)))
    return probes


def _sweep(radio: Radio, loop: Loop, track: Track, sighting: Sighting, most: int, whole: bool) -> list[Formed]:
    """Where no beam is wide enough for the sigma, a row of them. Each sweep looks between the last ones."""
    beams, sd = radio.beams, math.sqrt(sighting.var_az)
    # Over a high floor, a side lobe is too like the main one for a few probes to tell them apart.
    murky = radio.receiver.floor > MURKY and loop.track.time_s > loop.probing.sweep_s + MURKY_SWEEP_S
    astray = whole and (murky or not loop.plan.covers())
    if sd < (SWEEP_WIDTHS if whole else 2 * SWEEP_WIDTHS) * beams.widest[AZ] and not astray:
        return []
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


def dither_share(radio: Radio, loop: Loop, time_s: float, sds: Pair, widths: Pair) -> float:
    """By how many widths commands should lean: none while there are probes enough to hold the track."""
    finest, per_s = radio.beams.finest, radio.probes_per_s
    held = loop.lock.locked and not _in_doubt(loop) and max(sds[AZ] / finest[AZ], sds[EL] / finest[EL]) < URGENT
    if per_s >= 2 and (held or allowance(loop.probing, time_s, per_s, True) >= (2 if loop.lock.locked else PLENTY)):
        return 0.0
    if loop.hearing.contrast < TEST_BELOW or loop.hearing.misfits > 0.5 or not loop.lock.locked:
        return TEST_WIDTHS
    return min(max(DITHER_SIGMAS * max(sds[AZ] / widths[AZ], sds[EL] / widths[EL]), DITHER_WIDTHS[0]), DITHER_WIDTHS[1])


def _is_our_turn(radio: Radio, loop: Loop, time_s: float, step_s: float) -> bool:
    """An end that is far off target drowns the other's leans with its own. So while both search, they take turns."""
    remote, first = loop.remote, radio.name < loop.peer
    if (report := remote.report) is None or report.locked or not (report.offset_az and not loop.lock.locked):
        return True
    turn_s = TURN_STEPS * round(max(step_s, report.step_s), 2 if step_s > 0.007 else 3) + 1e-9
    turns = radio.shared_s(loop, time_s) % 60 / turn_s
    return int(turns) % 2 == first and turns % 1 < 0.6


def next_lean(radio: Radio, loop: Loop, time_s: float, step_s: float) -> Pair:
    """Commands lean in opposite pairs, on each angle in turn. In a test for a main lobe, one between stands upright."""
    probing, dither = loop.probing, loop.plan.dither
    testing = loop.plan.dither_share == TEST_WIDTHS
    if not probing.leans:
        probing.group = None
        if not dither[AZ] or not _is_our_turn(radio, loop, time_s, step_s):
            return UPRIGHT
        probing.code = (probing.code * 1664525 + 1013904223) & 0xFFFFFFFF
        side, probing.axis = 1 if probing.code >> 31 else -1, EL - probing.axis
        az, el = (0.0, side * dither[EL]) if probing.axis and dither[EL] else (side * dither[AZ], 0.0)
        probing.leans = [(az, el), UPRIGHT, (-az, -el)] if testing else [(az, el), (-az, -el)]
        probing.group = time_s, len(probing.leans)
    return probing.leans.pop()
