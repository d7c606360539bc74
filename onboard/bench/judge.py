"""The bench's checks, and their JUnit XML."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand, LinkState
from onboard.bench.peer import NAME, Peer
from onboard.bench.scenario import BenchScenario
from onboard.config.setup import Setup
from onboard.core.spending import Spending, spending_words
from onboard.node.linker import Step
from onboard.scoring.collect import beam_track
from onboard.scoring.geodesy import Array, Track
from onboard.scoring.link import LinkSamples, link_samples, link_times
from onboard.scoring.radio import radio_from_settings
from onboard.scoring.recovery import recovery_s
from onboard.scoring.tracks import Flags, first_motion_s, rms
from onboard.sim.faults import RadioFault
from onboard.sim.radio.air import SimulatedRadio

LEAST_TRACKING = 0.99  # of the commands
CLOCK_SLACK_S = 0.005  # between the unit's idea of GNSS time and the bench's


class Heard(msgspec.Struct, frozen=True):
    at_s: float  # GNSS time by the bench
    command: BeamCommand


class Check(msgspec.Struct, frozen=True):
    name: str
    passed: bool
    detail: str


def judge(
    scenario: BenchScenario,
    setup: Setup,
    reference: Track,
    span_s: tuple[float, float],
    heard: Sequence[Heard],
    samples_s: Array,
    peer: Peer,
    peer_steps: Sequence[Step],
    air: SimulatedRadio | None = None,
) -> list[Check]:
    """Faults and the time allowed after them are left out, except by the checks of recovery.

    With `air`, the outage is that radio's, and the pointing allows for how it has turned the unit's antenna.
    """
    limits, (began_s, end_s) = scenario.limits, span_s
    from_s = max(first_motion_s(reference) or began_s, began_s) + scenario.settle_s

    def judged(time_s: Array) -> Flags:
        calm = (time_s >= from_s) & (time_s < end_s - 0.1)
        for fault in scenario.all_faults:
            calm &= (time_s < began_s + fault.at_s) | (time_s > began_s + fault.end_s + limits.recovery_s)
        return calm

    judged_s = judged(np.arange(began_s, end_s, 0.001)).sum() / 1000
    if judged_s < 1:
        return [Check("time to judge", False, "settling and faults take up the whole run. Raise duration_s.")]
    at_s = np.array([each.at_s for each in heard])
    if not any(each.command.state is LinkState.TRACKING for each in heard):
        mend = "Check the wiring, the key, and what the unit's log says is starved"
        return [Check("tracking", False, f"the unit never tracked; it sent {len(heard)} commands. {mend}.")]
    beams, counted = beam_track([each.command for each in heard]), judged(at_s)
    share = float(beams["tracking"][counted].mean()) if counted.any() else 0.0
    rate_hz = counted.sum() / judged_s
    checks = [
        Check("tracking", share >= LEAST_TRACKING, f"{share:.1%} of the commands (at least {LEAST_TRACKING:.0%})"),
        Check(
            "rate", bool(rate_hz >= limits.rate_hz), f"{rate_hz:.1f} commands a second (at least {limits.rate_hz:g})"
        ),
    ]
    made_s = beams["time_s"] - setup.settings.beam.delay_s
    latency_ms = 1000 * latencies_s(samples_s, made_s[counted], at_s[counted], setup.settings.node.rate_hz)
    median, worst = np.percentile(latency_ms, [50, 99]) if len(latency_ms) else (math.inf, math.inf)
    detail = f"{worst:.2f} ms at the 99th percentile (at most {limits.latency_ms:g}), {median:.2f} ms median"
    checks.append(Check("latency", bool(worst <= limits.latency_ms), detail))
    beams["time_s"] = np.maximum.accumulate(np.maximum(at_s, beams["time_s"]))
    references = reference, peer.reference
    time_s = link_times(references, from_s)
    theirs = beam_track([command for step in peer_steps for command in step.commands])
    radios = radio_from_settings(setup.settings.beam, setup.codebook), radio_from_settings(peer.settings.beam)
    link = link_samples(references, (beams, theirs), radios, time_s[judged(time_s)])
    misses_deg, out, name = link.miss_az_deg[0], link.out, setup.settings.node.name
    if air:
        misses_deg = misses_deg + _turns_deg(air, name, link)
        truths = (air.truth(*ends, from_s, end_s) for ends in ((name, NAME), (NAME, name)))
        out = np.concatenate([truth.out[judged(truth.time_s)] for truth in truths])
    miss_deg, outage = rms(misses_deg[np.isfinite(misses_deg)]), float(out.mean()) if out.size else math.nan
    samples = f"{out.size} samples{' of the simulated radio' if air else ''}"
    spending = Spending()
    for each in heard:
        spending.add(each.at_s, each.command.power_dbm, each.command.limit)
    sent = f"over all commands, {spending_words(spending.figures())}"
    checks += [
        Check("pointing", miss_deg <= limits.pointing_deg, f"{miss_deg:.2f} deg RMS (at most {limits.pointing_deg:g})"),
        Check("outage", outage <= limits.outage, f"{outage:.2g} of {samples} (at most {limits.outage:g}); {sent}"),
    ]
    return [*checks, *_recoveries(scenario, began_s, beams)]


def _turns_deg(air: SimulatedRadio, name: str, link: LinkSamples) -> Array:
    """How far to the left the panel in use was turned. Its roll and pitch hardly change an azimuth near the horizon."""
    turns_deg = []
    for time_s, panel in zip(link.time_s.tolist(), link.commands[0]["panel"].tolist(), strict=True):
        key = "antenna_mount_deg" if math.isnan(panel) else f"panel_{panel:.0f}_mount_deg"
        turns_deg.append(air.true_mounts_deg(name, time_s).get(key, (0.0, 0.0, 0.0))[2])
    return np.array(turns_deg)


def latencies_s(samples_s: Array, made_s: Array, heard_s: Array, rate_hz: float) -> Array:
    """From IMU samples to their commands. A command answers the last sample before its making, however late it is."""
    answered = np.searchsorted(samples_s, np.minimum(heard_s, made_s + CLOCK_SLACK_S))
    latency_s = heard_s - np.r_[-np.inf, samples_s][answered]
    if len(samples_s) > 1 and np.median(np.diff(samples_s)) > 1.5 / rate_hz:
        latency_s = latency_s[np.diff(answered, prepend=-1) > 0]  # The timer fills in: only a sample's first counts.
    return np.asarray(latency_s)


def _recoveries(scenario: BenchScenario, began_s: float, beams: Track) -> Iterator[Check]:
    limit_s = scenario.limits.recovery_s
    # A unit tracks on poses alone too, but then its commands have a limit.
    looped = beams | {"tracking": beams["tracking"] * (1 - beams["limited"])}
    for fault in scenario.all_faults:
        took_s = recovery_s(looped if isinstance(fault, RadioFault) else beams, began_s + fault.end_s)
        detail = "never tracked again" if took_s == math.inf else f"tracking {took_s:.1f} s after its end"
        name = f"recovery from {fault.kind} at {fault.at_s:g} s"
        yield Check(name, took_s <= limit_s, f"{detail} (at most {limit_s:g} s)")


def write_junit(checks: Sequence[Check], path: Path) -> None:
    tests, failures = str(len(checks)), str(sum(not check.passed for check in checks))
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", name="v2x-onboard bench", tests=tests, failures=failures)
    for check in checks:
        case = ElementTree.SubElement(suite, "testcase", classname="bench", name=check.name)
        if not check.passed:
            ElementTree.SubElement(case, "failure", message=check.detail)
        ElementTree.SubElement(case, "system-out").text = check.detail
    ElementTree.indent(suites)
    ElementTree.ElementTree(suites).write(path, "utf-8", xml_declaration=True)
