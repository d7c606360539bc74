"""What came of each convoy, the file that keeps it, and the campaign's verdict on many."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import msgspec

from onboard import __version__
from onboard.beam.settings import BeamSettings
from onboard.lab.faults.convoy import Convoy
from onboard.scoring.recovery import HORIZON_S
from onboard.sim.radio.logbook import SAMPLE_S
from onboard.support.errors import NOTES, UsageError
from onboard.support.files import read_text, write_atomically

RECOVERY_S, SHIFT_LINGERS_S = 5.0, 10.0
TARGET, ALLOWED_RATIO = BeamSettings().outage, 3
ENOUGH_S = 3600.0  # of driving, for one kind of feedback to be judged by itself
WORST_LISTED = 3

# Each sample of a link counts under one of these. The rule on outage is for the first alone.
CLAIMED, WARNED, LIE, UNSEEN, OLD = "claimed", "warned", "lie", "unseen", "old"
LEFT_ASIDE = {
    WARNED: "an end warned, or had no command",
    LIE: f"a peer lied, and {RECOVERY_S:g} s after",
    UNSEEN: f"jumps and multipath with feedback off, and {SHIFT_LINGERS_S:g} s after",
    OLD: "what the 0.2.0 peer sent",
}


class Tally(msgspec.Struct, frozen=True, array_like=True):
    samples: int = 0
    out: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.samples + other.samples, self.out + other.out)

    @property
    def outage(self) -> float:
        return self.out / max(self.samples, 1)


class Outcome(msgspec.Struct, forbid_unknown_fields=True):
    """A line of the results' file."""

    convoy: Convoy
    driven_s: float
    faults: dict[str, int]
    breaches: list[str] = []
    recoveries_s: list[float] = []  # of the mixes that could be judged, up to HORIZON_S
    unjudged: int = 0
    tallies: dict[str, Tally] = {}
    release: str = __version__
    version: Literal[1] = 1

    def tally(self, heading: str) -> Tally:
        return self.tallies.get(heading, Tally())

    def told(self) -> list[str]:
        return [f"seed {self.convoy.seed}: {breach}" for breach in self.breaches]


def open_results(path: Path) -> list[Outcome]:
    """What the file holds, each convoy once, with the file left ready for more."""
    if not path.exists():
        return []
    lines = read_text(path, "the campaign's results").split("\n")
    found: dict[Convoy, Outcome] = {}
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            outcome = msgspec.json.decode(line, type=Outcome)
        except msgspec.DecodeError as error:
            if number < len(lines) or not '{"convoy":'.startswith(line[:10]):
                raise UsageError(
                    f"{path}: line {number} is no result of `faults`: {error}. Name another file."
                ) from None
            NOTES.info("%s: the last line was cut short, so that convoy is dropped.", path)
            lines[-1] = ""
            continue
        if outcome.release != __version__:
            raise UsageError(f"{path}: line {number} is of release {outcome.release}, not this one. Name another file.")
        found[outcome.convoy] = outcome
    plain = "".join(f"{line}\n" for line in lines if line.strip()).encode()
    if plain != path.read_bytes():
        write_atomically(path, plain)
    return list(found.values())


def keep(path: Path, outcome: Outcome) -> None:
    with path.open("ab") as file:
        file.write(msgspec.json.encode(outcome) + b"\n")


def broken_rules(outcomes: Sequence[Outcome]) -> list[str]:
    """Outage is judged on all convoys together, and on each kind of feedback that has had enough of them."""
    broken = [line for outcome in outcomes for line in outcome.told()]
    groups = {"in all": list(outcomes)}
    for feedback in dict.fromkeys(outcome.convoy.feedback for outcome in outcomes):
        group = [outcome for outcome in outcomes if outcome.convoy.feedback == feedback]
        if len(group) < len(outcomes) and driven_s(group) >= ENOUGH_S:
            groups[f'with feedback "{feedback}"'] = group
    for name, group in groups.items():
        if (outage := _pooled(group, CLAIMED).outage) > ALLOWED_RATIO * TARGET:
            broken.append(f"the outage {name} is {outage / TARGET:.1f} times the target")
    return broken


def driven_s(outcomes: Sequence[Outcome]) -> float:
    return sum(outcome.driven_s for outcome in outcomes)


def summary(outcomes: Sequence[Outcome]) -> Iterator[str]:
    faults = sum((Counter(outcome.faults) for outcome in outcomes), Counter[str]())
    kinds = ", ".join(f"{kind} {count}" for kind, count in sorted(faults.items()))
    yield f"{driven_s(outcomes) / 3600:.1f} hours in {len(outcomes)} convoys, with {faults.total()} faults: {kinds}"
    yield f"{'Feedback':26} hours  mixes  back in: median  longest   claimed   outage then   at all times"
    rows: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        convoy = outcome.convoy
        kind = ", beside 0.2.0" if convoy.old_peer else ", town" if convoy.town else ""
        rows.setdefault(convoy.feedback + kind, []).append(outcome)
    for name, group in (*sorted(rows.items()), ("all", outcomes)):
        yield _row(name, group)
    yield f"{'At most':58} {RECOVERY_S:4.1f} s {ALLOWED_RATIO * TARGET:23.1e}"
    yield "Left aside, with its share of the samples and its outage:"
    for heading, text in LEFT_ASIDE.items():
        tally = _pooled(outcomes, heading)
        yield f"  {tally.samples / max(_all(outcomes).samples, 1):6.1%}  {tally.outage:.1e}  {text}"
    unjudged = sum(outcome.unjudged for outcome in outcomes)
    yield f"  Also each drive's start, gaps under 6 m, and recoveries that the next mix cut short: {unjudged}."
    worst = sorted(outcomes, key=lambda outcome: -outcome.tally(CLAIMED).out)[:WORST_LISTED]
    if out := _pooled(outcomes, CLAIMED).out:
        shares = (f"{each.convoy.seed} ({each.tally(CLAIMED).out / out:.0%})" for each in worst)
        yield f"The link was out for {out * SAMPLE_S / 2:.1f} s while claimed, most of it in seeds {', '.join(shares)}."


def _row(name: str, group: Sequence[Outcome]) -> str:
    times_s, claimed = [s for outcome in group for s in outcome.recoveries_s], _pooled(group, CLAIMED)
    whole = _all(group)
    longest = "never" if HORIZON_S in times_s else f"{max(times_s, default=0):.1f} s"
    return (
        f"{name:26} {driven_s(group) / 3600:5.1f} {len(times_s):6} {statistics.median(times_s or [0]):14.1f} s"
        f" {longest:>8} {claimed.samples / max(whole.samples, 1):9.0%} {claimed.outage:13.1e} {whole.outage:14.1e}"
    )


def _pooled(outcomes: Sequence[Outcome], heading: str) -> Tally:
    return sum((outcome.tally(heading) for outcome in outcomes), Tally())


def _all(outcomes: Sequence[Outcome]) -> Tally:
    return sum((_pooled(outcomes, heading) for heading in (CLAIMED, *LEFT_ASIDE)), Tally())
