"""With no probes to spend, the commands themselves look around. A group of them counts as one reading."""

import math

from onboard.beam.line_of_sight.geometry import AZ, EL, Pair
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.probing import UPRIGHT, URGENT, allowance, in_doubt
from onboard.beam.tracking.radio import Radio

DITHER_SIGMAS, DITHER_WIDTHS = 2.2, (0.15, 0.33)
TEST_BELOW, TEST_WIDTHS = 3.0, 0.68  # while the odds of a main lobe are below this, commands lean far enough to show it
PLENTY = 16  # probes in hand, for a search to do without leaning
TURN_STEPS = 8
# On a suspect path: until the beam is opened; the same on a young lock; and the longest between two.
OPEN_AFTER_S, OPEN_YOUNG_S, OPEN_EVERY_S = 0.8, 0.15, 8.0


def dither_share(radio: Radio, loop: Loop, time_s: float, sds: Pair, widths: Pair) -> float:
    """By how many widths commands should lean: none while there are probes enough to hold the track."""
    finest, per_s = radio.beams.finest, radio.probes_per_s
    held = loop.lock.locked and not in_doubt(loop) and max(sds[AZ] / finest[AZ], sds[EL] / finest[EL]) < URGENT
    if per_s >= 2 and (held or allowance(loop.probing, time_s, per_s, True) >= (2 if loop.lock.locked else PLENTY)):
        return 0.0
    if loop.hearing.contrast < TEST_BELOW or loop.hearing.misfits > 0.5 or not loop.lock.locked:
        return TEST_WIDTHS
    return min(max(DITHER_SIGMAS * max(sds[AZ] / widths[AZ], sds[EL] / widths[EL]), DITHER_WIDTHS[0]), DITHER_WIDTHS[1])


def next_lean(radio: Radio, loop: Loop, time_s: float, step_s: float) -> Pair | None:
    """From the estimate. None is for a beam that is `opened`."""
    probing = loop.probing
    if not probing.leans:
        probing.group = None
        if loop.lock.suspect_s < math.inf and not radio.probes_per_s and _is_time_to_open(radio, loop, time_s):
            probing.leans, probing.audited_s = [UPRIGHT, None, UPRIGHT], time_s
        elif loop.plan.dither[AZ] and _is_our_turn(radio, loop, time_s, step_s):
            probing.leans = _next_group(loop)
        else:
            return UPRIGHT
        probing.group = time_s, len(probing.leans)
    return probing.leans.pop()


def _next_group(loop: Loop) -> list[Pair | None]:
    """Opposite pairs, on each angle in turn. In a test for a main lobe, one between stands upright."""
    probing, dither = loop.probing, loop.plan.dither
    probing.code = (probing.code * 1664525 + 1013904223) & 0xFFFFFFFF
    side, probing.axis = 1 if probing.code >> 31 else -1, EL - probing.axis
    az, el = (0.0, side * dither[EL]) if probing.axis and dither[EL] else (side * dither[AZ], 0.0)
    return [(az, el), UPRIGHT, (-az, -el)] if loop.plan.dither_share == TEST_WIDTHS else [(az, el), (-az, -el)]


def _is_time_to_open(radio: Radio, loop: Loop, time_s: float) -> bool:
    """On a suspect path. It costs a step of link, so it is done ever less often."""
    lock, opened_s = loop.lock, loop.probing.audited_s
    if opened_s < lock.suspect_s:
        wait_s = OPEN_AFTER_S if lock.suspect_s > lock.locked_s + OPEN_AFTER_S else OPEN_YOUNG_S
        return time_s > lock.suspect_s + wait_s + (OPEN_YOUNG_S if radio.name > loop.peer else 0.0)  # not both at once
    return time_s > opened_s + min(max((opened_s - lock.suspect_s) / 2, OPEN_AFTER_S), OPEN_EVERY_S)


def _is_our_turn(radio: Radio, loop: Loop, time_s: float, step_s: float) -> bool:
    """Leans drown those of an end that is far off target. So one that searches goes first, and two take turns."""
    if (report := loop.report) is None or report.locked or not report.offset_az:
        return True
    if loop.lock.locked:
        return not report.searching
    turn_s = TURN_STEPS * round(max(step_s, report.step_s), 2 if step_s > 0.007 else 3) + 1e-9
    turns = radio.shared_s(loop, time_s) % 60 / turn_s
    return int(turns) % 2 == (radio.name < loop.peer) and turns % 1 < 0.6
