"""Did the link hold, at what power, and if not, when and why."""

import math
from enum import IntEnum

import msgspec

from onboard.beam.settings import BeamSettings
from onboard.report.causes import LIMIT_WORDS
from onboard.report.links import LinkDigest
from onboard.report.loop import LoopDigest
from onboard.report.source import Source
from onboard.report.tables import NOTHING_DB
from onboard.scoring.link import NEAREST_M
from onboard.scoring.tracks import WARM_UP_S
from onboard.support.figures import duration, percent, signed

NOISE_DB = 2.0  # two sigmas of a usual reading
BRIEF_S = 0.03  # a few commands


class Outcome(IntEnum):
    """In order of gravity."""

    HELD = 0
    UNPROVEN = 1
    FAILED = 2


class Verdict(msgspec.Struct, frozen=True):
    outcome: Outcome
    headline: str
    sentences: list[str]
    figures: list[tuple[str, str]] = []  # value and label
    basis: str = ""  # what the figures are of


def link_verdict(link: LinkDigest, zero_s: float) -> Verdict:
    verdict = _verdict(link, zero_s)
    return msgspec.structs.replace(verdict, sentences=[*verdict.sentences, *_company(link)], basis=_basis(link))


def _company(link: LinkDigest) -> list[str]:
    sentences = [f"It used channel {' and '.join(link.channels)}."] * bool(link.channels)
    if link.comes_and_goes and link.shared_s < link.end_s - link.start_s - 1:
        sentences.append(f"The two kept a link for {duration(link.shared_s)}, and only that time counts.")
    return sentences


def _verdict(link: LinkDigest, zero_s: float) -> Verdict:
    if link.measured.samples and link.loop and link.by_radio:
        return _by_radio(link, link.loop, zero_s)
    if link.measured.samples:
        return _measured(link, zero_s)
    if link.comes_and_goes and link.warmed_up and link.shared_s and not link.unjudged_down_s:
        headline = f"The link lasted only while it could not be judged{_at_power(link)}."
        return Verdict(Outcome.UNPROVEN, headline, [_not_judged(link), *_limits(link)], _power_figures(link))
    if link.claimed.samples:
        return _claimed(link, zero_s)
    first, second = link.names
    sentence = f"At no time were {first} and {second} both tracking each other."
    figures = _power_figures(link) if link.shared_s else []
    return Verdict(
        Outcome.FAILED, "The link never came up.", [sentence, *_limits(link), *_diagnoses(link.ends)], figures
    )


def linkless_verdict(sources: list[Source]) -> Verdict:
    if lost := [source.name for source in sources if source.starved]:
        return Verdict(Outcome.FAILED, f"No link: {' and '.join(lost)} never had a pose.", _diagnoses(sources))
    if refused := [(s.name, peer) for s in sources for peer, link in s.facts["links"].items() if link["unserved"]]:
        sentence = "{} was not served by {}. Check beam.peers, beam.max_links and beam.channels.".format(*refused[0])
        return Verdict(Outcome.FAILED, "No link came up.", [sentence, *_diagnoses(sources)])
    if len(sources) > 1:
        sentence = "No two nodes aimed at each other. Check that the drives share a time and a place."
        return Verdict(Outcome.FAILED, "No link came up.", [sentence, *_diagnoses(sources)])
    sentence = "Only its pose is shown. To see a link, replay two drives together or add --peer-gap 3."
    return Verdict(Outcome.UNPROVEN, "One node ran alone, so there is no link to judge.", [sentence])


def _diagnoses(sources: list[Source]) -> list[str]:
    return [f"{source.name}: {source.facts['diagnosis']}" for source in sources if source.facts.get("diagnosis")]


def _measured(link: LinkDigest, zero_s: float) -> Verdict:
    tally, needed_db = link.measured, link.ends[-1].radio.snr_min_db
    out_s, target = tally.bad_share * tally.seconds, percent(link.target)
    held = tally.bad_share <= link.target
    if not tally.bad:
        sentences = [f"The SNR stayed above the {needed_db:g} dB needed for all {duration(tally.seconds)} judged."]
    else:
        sentences = [
            f"It was out for {duration(out_s)} of the {duration(tally.seconds)} judged: "
            f"{percent(tally.bad_share)} against a target of {target}.",
            *_when_and_why(link, zero_s),
        ]
    headline = f"The link {'held' if held else 'did not hold'}{_at_power(link)}."
    outcome = Outcome.HELD if held else Outcome.FAILED
    if link.unjudged_down_s:
        sentences.append(f"Outside the judged time, an end had no beam for {duration(link.unjudged_down_s)}.")
    if held and link.unjudged_down_s + link.unjudged_limited_s > link.target * link.claimed.seconds:
        outcome, headline = Outcome.UNPROVEN, f"The link held where it could be judged{_at_power(link)}."
    sentences += [*_limits(link), *_readings(link, zero_s), *_unanswered(link), _not_judged(link)]
    figures = [(percent(tally.bad_share), f"outage; target {target}"), *_figures(link, "median computed SNR")]
    return Verdict(outcome, headline, sentences, figures)


def _by_radio(link: LinkDigest, loop: LoopDigest, zero_s: float) -> Verdict:
    tally, needed_db, target = link.measured, link.ends[-1].radio.snr_min_db, percent(link.target)
    kind, judged = "simulated" if loop.simulated else "measured", duration(tally.seconds)
    outage = link.outage
    outcome, words = (Outcome.HELD, "held") if outage <= link.target else (Outcome.FAILED, "did not hold")
    at = "At each reading the" if outage else "The"
    sentences = [f"{at} {kind} SNR stayed above the {needed_db:g} dB needed for all {judged} judged."]
    if tally.bad:
        warned = max(1 - link.unwarned_outage / outage, 0.0)
        sentences = [
            f"The {kind} SNR was under the {needed_db:g} dB needed for {duration(tally.bad_share * tally.seconds)} of "
            f"the {judged} judged: {percent(tally.bad_share)} against a target of {target}.",
            f"The commands warned of { {0.0: 'none', 1.0: 'all'}.get(warned, percent(warned)) } of it.",
            *_when_and_why(link, zero_s),
        ]
    if percent(outage) != percent(tally.bad_share):
        waits = ", and any wait for the peer to agree" * link.comes_and_goes
        sentences.append(f"Counting the time between readings too{waits}, the outage was {percent(outage)}.")
    if disturbed := link.interference_outage:
        sentences.append(
            f"For {duration(disturbed * tally.seconds)} it was out only through other links' interference."
        )
    if unheard_s := link.unheard_s if loop.by_simulator("outage") is None else 0.0:
        sentences.append(f"For {duration(unheard_s)} more there were no readings to judge by.")
    if link.unjudged_down_s:
        sentences.append(f"Outside the judged time, an end had no beam for {duration(link.unjudged_down_s)}.")
    if outcome is Outcome.HELD and unheard_s + link.unjudged_down_s > link.target * link.claimed.seconds:
        outcome, words = Outcome.UNPROVEN, "held where it could be judged"
    if outcome is Outcome.FAILED and not loop.simulated and tally.snr.share_to(needed_db - NOISE_DB) <= link.target:
        outcome, words = Outcome.UNPROVEN, "may not have held"
        sentences.append(f"Few readings or none were {NOISE_DB:g} dB short, so their noise could explain the rest.")
    if outage and (allowed_s := link.target * tally.seconds) < BRIEF_S:
        sentences.append(f"In so short a time the target allows only {1000 * allowed_s:.0f} ms.")
    sentences += [*_lock(link, loop), *_limits(link)]
    if len(loop.senders) == 1:
        sentences.append(f"Only what {link.names[1 - loop.senders[0]]} heard is known, not the other direction.")
    if loop.simulated:
        sentences += ["The verdict rests on the simulated radio's SNR, without its readings' noise.", _not_judged(link)]
    else:
        sentences.append("The verdict rests on the radio's readings since the first tracking, their noise included.")
    basis = "Over a simulated radio" if loop.simulated else "By the radio's own readings"
    figures = [(percent(outage), f"outage; target {target}"), *_radio_figures(link, loop, kind)]
    return Verdict(outcome, f"{basis}, the link {words}{_at_power(link)}.", sentences, figures)


def _radio_figures(link: LinkDigest, loop: LoopDigest, kind: str) -> list[tuple[str, str]]:
    tally = link.measured
    numbers = [
        (loop.by_simulator("above_limit_db"), " dB", "above the least, where judged"),
        (tally.mean("width_az_deg"), "°", "mean beam width"),
        (tally.snr.median(), " dB", f"median {kind} SNR"),
        (loop.predicted.median(), " dB", "median predicted SNR"),
    ]
    probes = f"{loop.probes_per_s / tally.samples:.0f}", "probes a second, each end"
    return _power_figures(link) + _shown(numbers) + [probes] * bool(loop.probes_per_s)


def _lock(link: LinkDigest, loop: LoopDigest) -> list[str]:
    if all(end.beam.feedback == "none" for end in link.ends):
        return ["Feedback was off, so poses alone steered."]
    seconds, sentences = loop.seconds, []
    if loop.losses:
        times = {1: "once", 2: "twice"}.get(loop.losses, f"{loop.losses} times")
        sentences.append(
            f"After the first lock, the radios searched {times}, for {duration(seconds['searching'])} in all."
        )
    elif seconds["all"] and not seconds["unread"]:
        sentences.append("Once locked, the radios never had to search again.")
    if seconds["blocked"]:
        sentences.append(f"They found the path blocked for {duration(seconds['blocked'])}.")
    if seconds["unread"]:
        sentences.append(f"For {duration(seconds['unread'])} an end had no readings, and steered by poses alone.")
    return sentences


def _unanswered(link: LinkDigest) -> list[str]:
    if link.loop and not link.by_radio:
        return ["Feedback was on, but the run has no readings of this link. So no antenna's misalignment is counted."]
    return []


def _not_judged(link: LinkDigest) -> str:
    start = f"the first {WARM_UP_S:g} s of driving" if link.warmed_up else "the time before the first tracking"
    return f"Not judged: {start}, ranges under {NEAREST_M:g} m, and holes in the references."


def _claimed(link: LinkDigest, zero_s: float) -> Verdict:
    tally = link.claimed
    share, expected = percent(1 - tally.bad_share), tally.mean("outage")
    sentences = [f"The beams were tracking for {share} of the {duration(tally.seconds)} after they first did."]
    sentences += [*_when_and_why(link, zero_s), *_limits(link), *_readings(link, zero_s)]
    if not link.readings:
        sentences.append(
            "Whether they hit is not known: that takes a reference with position and attitude for both ends, "
            f"{NEAREST_M:g} m or more apart. Every SNR here is the controller's own prediction."
        )
    figures = [(share, "of the time tracking"), *_figures(link, "median predicted SNR")]
    if expected is not None:
        figures.append((percent(expected), "predicted outage"))
    if (no_beam := tally.down / tally.samples) > link.target:
        headline = f"The link did not hold: an end had no beam for {percent(no_beam)} of the time."
        return Verdict(Outcome.FAILED, headline, sentences, figures)
    if link.readings:
        held = all(readings.short <= link.target * readings.count for readings in link.readings.values())
        headline = f"By the radio's own readings, the link {'held' if held else 'did not hold'}{_at_power(link)}."
        return Verdict(Outcome.HELD if held else Outcome.FAILED, headline, sentences, figures)
    return Verdict(
        Outcome.UNPROVEN, f"The link was up{_at_power(link)}, but its SNR is only predicted.", sentences, figures
    )


def _at_power(link: LinkDigest) -> str:
    """The rest of a headline."""
    mean_dbm = link.sent.mean_dbm
    at = "" if mean_dbm is None else f" at a mean power of {signed(mean_dbm, 1)} dBm"
    return f"{at}, with {duration(link.off_target_s)} off target" if link.off_target_s else at


def _when_and_why(link: LinkDigest, zero_s: float) -> list[str]:
    troubles = link.tally.troubles
    if not troubles.count:
        return []
    longest = troubles.longest[0]
    which = "The one break" if troubles.count == 1 else f"The longest of {troubles.count} breaks"
    sentences = [f"{which} began {longest.start_s - zero_s:.1f} s into the run. {longest.cause.detail}"]
    if len(troubles.samples_by_kind) > 1:
        sentences.append(f"For most of the time lost, {troubles.samples_by_kind.most_common(1)[0][0]}.")
    return sentences


def _limits(link: LinkDigest) -> list[str]:
    if not link.off_target_s:
        return []
    causes = sorted(link.limits_s.items(), key=lambda item: -item[1])
    why = "; ".join(f"for {duration(seconds)} an end {LIMIT_WORDS[limit]}" for limit, seconds in causes)
    whole = f"{duration(link.off_target_s)} of the whole {duration(link.shared_s)}"
    return [f"For {whole}, a command said that it could not promise the target{f': {why}' if why else ''}."]


def _basis(link: LinkDigest) -> str:
    """What the figures are of."""
    text = "Power is conducted, before the antenna's gain. Its mean is that of the milliwatts of every command"
    judged_mw = link.measured.mean("power_mw") if link.measured.samples else None
    text += f"; in the judged time alone it is {signed(10 * math.log10(judged_mw), 1)} dBm." if judged_mw else "."
    if link.by_radio and link.measured.samples and not (link.loop and link.loop.simulated):
        return text
    radios = dict.fromkeys(_radio_words(end.beam) for end in link.ends)
    if link.by_radio and link.measured.samples:
        how = "The SNR is computed by a simulator, which adds misalignment, shadowing, reflections and interference to"
    elif link.measured.samples:
        how = "The SNR is computed from the references, with no blockage, reflection or interference. It is for"
    else:
        how = "The predicted SNR is computed for"
    return f"{how} {' and '.join(radios)}. {text}"


def _radio_words(beam: BeamSettings) -> str:
    beams = f"Gaussian beams of {beam.min_width_deg:g}° to {beam.max_width_deg:g}°"
    beams = f"the beams of {beam.codebook.name}" if beam.codebook else beams
    loss, noise = beam.path_loss.replace("_", "-"), signed(beam.noise_dbm, 0)
    return f"a {beam.carrier_ghz:g} GHz radio with {beams}, noise of {noise} dBm and {loss} path loss"


def _power_figures(link: LinkDigest) -> list[tuple[str, str]]:
    powers = _shown([(link.sent.mean_dbm, " dBm", "mean power"), (link.sent.peak_dbm, " dBm", "peak power")])
    return [*powers, (percent(min(link.off_target_s / link.shared_s, 1.0)), "of the time off target")]


def _readings(link: LinkDigest, zero_s: float) -> list[str]:
    sentences = []
    for name, readings in link.readings.items():
        lowest_db, lowest_s = readings.lowest
        lowest = "it first heard nothing" if lowest_db <= NOTHING_DB else f"the lowest was {signed(lowest_db, 1)} dB,"
        sentences.append(
            f"The radio of {name} measured too little SNR in {readings.short or 'none'} of {readings.count} readings; "
            f"{lowest} {lowest_s - zero_s:.1f} s into the run."
        )
    return sentences


def _figures(link: LinkDigest, snr_label: str) -> list[tuple[str, str]]:
    tally = link.tally
    figures = [
        (tally.mean("width_az_deg"), "°", "mean beam width"),
        (tally.snr.median(), " dB", snr_label),
        *((readings.snr.median(), " dB", f"median SNR measured by {name}") for name, readings in link.readings.items()),
    ]
    return _power_figures(link) + _shown(figures)


def _shown(figures: list[tuple[float | None, str, str]]) -> list[tuple[str, str]]:
    return [(signed(value, 1) + unit, label) for value, unit, label in figures if value is not None]
