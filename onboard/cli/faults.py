"""`v2x-onboard faults`."""

import contextlib
import functools
import itertools
from pathlib import Path
from typing import Annotated, cast, get_args

from onboard.cli.options import Jobs, argument, check_out_file, option
from onboard.cli.terminal import say
from onboard.cli.trials import run_trials
from onboard.support.errors import OnboardError, UsageError, suggest

SHORTEST_S = 60  # of any convoy


def command(
    drive: Annotated[Path | None, argument("DRIVE", "An RTK drive and reference, for every 8th convoy.")] = None,
    hours: Annotated[float, option("H", "Of driving, by a pair. Those in --out count.", min=0, max=10_000)] = 1.0,
    seed: Annotated[int, option("N", "Of the first convoy. A breach names its own.", min=0)] = 0,
    feedback: Annotated[str | None, option("KIND", "Only none, snr or probes. By default each in turn.")] = None,
    out: Annotated[Path | None, option("FILE", "Add each result to this, and go on from what it holds.")] = None,
    jobs: Jobs = 1,
) -> None:
    """Run pairs of cars through random mixes of faults, and check what must hold throughout. Ctrl-C sums up."""
    from onboard.lab.drives import rtk_drive
    from onboard.lab.faults.campaign import trial_of_seed
    from onboard.lab.faults.convoy import Feedback
    from onboard.lab.faults.outcome import broken_rules, driven_s, keep, open_results, summary

    if feedback not in (None, *get_args(Feedback)):
        raise UsageError(f'--feedback is "{feedback}". {suggest(str(feedback), get_args(Feedback))}')
    if drive:
        rtk_drive(drive)  # A drive that will not do is refused before the wait.
    if out:
        check_out_file(out)
    outcomes, wanted_s = open_results(out) if out else [], 3600 * hours
    say(*(line for outcome in outcomes for line in outcome.told()))
    if driven_s(outcomes) < wanted_s:
        done = {outcome.convoy.seed for outcome in outcomes}
        seeds = itertools.islice((n for n in itertools.count(seed) if n not in done), int(wanted_s / SHORTEST_S) + 1)
        trial = functools.partial(trial_of_seed, drive, cast(Feedback | None, feedback))
        with contextlib.suppress(KeyboardInterrupt):
            for outcome in run_trials(trial, list(seeds), jobs, lambda: driven_s(outcomes) / wanted_s):
                outcomes.append(outcome)
                if out:
                    keep(out, outcome)
                say(*outcome.told())
    if not outcomes:
        raise UsageError("no convoy has been run. Give --hours above 0, or an --out that holds results.")
    say(*summary(outcomes))
    if broken := broken_rules(outcomes):
        raise OnboardError(f"{len(broken)} of the campaign's rules were broken. The last: {broken[-1]}.")
    say("No crash, no number that is not finite, and no command over a limit of EIRP, power or probes.")
