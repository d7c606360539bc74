"""`v2x-onboard traffic`."""

import functools
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from onboard.cli import options
from onboard.cli.options import Jobs, Latency, Loss, Overrides, Seed, option
from onboard.cli.simulate import MAX_CARS, Gap, RouteOption, SensorsOption
from onboard.cli.simulated_radio import (
    LinkRate,
    ObstacleDb,
    Obstacles,
    Perfect,
    check_feedback,
    check_link_rate,
    radio_model,
    traffic_lines,
)
from onboard.cli.terminal import say
from onboard.cli.trials import run_trials
from onboard.support.errors import OnboardError, UsageError

ALLOWED_RATIO = 3.0
# A runaway. A brief one shows in the power, above the default of beam.max_noise_rise_db and 10 dB of margin. A lasting
# one ends at the amplifiers' limits, with 99% of the power spent on outshouting the others.
MOST_ABOVE_NOISE_DB, MOST_NOISE_RISE_DB = 35.0, 20.0


def command(
    route: RouteOption = "junction",
    cars: Annotated[int, option("N", "How many cars. A junction has a roadside unit too.", min=2, max=MAX_CARS)] = 20,
    sensors: SensorsOption = "consumer",
    gap: Gap = None,
    drives: Annotated[int, option("N", "Drives to pool.", min=1, max=10_000)] = 3,
    duration: Annotated[float, option("S", "Of each drive. The first 25 s or so are not judged.")] = 60.0,
    seed: Seed = 0,
    feedback: Annotated[
        list[str] | None, option("KIND", "none, snr or probes. May be repeated. By default none and probes.")
    ] = None,
    latency: Latency = 0.01,
    loss: Loss = 0.0,
    link_rate: LinkRate = None,
    perfect_radio: Perfect = False,
    obstacles: Obstacles = None,
    obstacle_db: ObstacleDb = None,
    out: Annotated[Path | None, option("FILE", "JSON of the pooled and each drive's figures.")] = None,
    jobs: Jobs = 1,
    overrides: Overrides = None,
) -> None:
    """Judge the links of many simulated cars that share the air.

    It fails if the outage while a link claims its target is over three times that, or if the powers run away.
    """
    import msgspec

    from onboard.core.spending import pooled_spending, spending_words
    from onboard.lab.traffic import Plan, run_traffic
    from onboard.replay.convoy import Channel
    from onboard.scoring.traffic import pooled_traffic
    from onboard.sim.routes import Route
    from onboard.sim.variety import Fleet
    from onboard.support.files import write_atomically

    feedbacks = list(dict.fromkeys(feedback or ("none", "probes")))
    for each in feedbacks:
        check_feedback(each)
    if any(override.replace(" ", "").startswith("beam.feedback=") for override in overrides or ()):
        raise UsageError("beam.feedback would be the same in every column. Give --feedback.")
    if not 30 <= duration <= 600:
        raise UsageError(f"--duration is {duration:g}. Give seconds from 30 to 600.")
    if math.isnan(gap or 0):
        raise UsageError("--gap is NaN. Give a number.")
    options.check_channel(latency, loss)
    check_link_rate(link_rate)
    model = radio_model(True, perfect_radio, obstacles, obstacle_db)
    assert model is not None
    if out:
        options.check_out_file(out)
    fleet = Fleet(Route(route), cars, sensors, gap, duration)
    plan = Plan(fleet, feedbacks, model, Channel(latency, loss, rate_hz=link_rate), tuple(overrides or ()))
    target = plan.target()
    with tempfile.TemporaryDirectory() as scratch:  # A worker that is stopped cannot tidy up.
        trial = functools.partial(run_traffic, plan, Path(scratch))
        runs = [run for each in run_trials(trial, range(seed, seed + drives), jobs) for run in each]

    by_kind = {kind: [run for run in runs if run.feedback == kind] for kind in feedbacks}
    pooled = {kind: pooled_traffic([run.traffic for run in these]).figures() for kind, these in by_kind.items()}
    spent = {kind: pooled_spending(run.all_commands for run in these) for kind, these in by_kind.items()}
    say(f"{cars} cars on the route {route}, pooled over {drives} × {duration:g} s. Cars and radio are simulated.")
    say(*traffic_lines({f"feedback {kind}": figures for kind, figures in pooled.items()}))
    say("Those leave out each car's first 20 s on the move. Over all commands:")
    say(*(f"feedback {kind}: {spending_words(figures)}" for kind, figures in spent.items()))
    if out:
        each_run = [{"seed": run.seed, "feedback": run.feedback, **run.traffic.figures()} for run in runs]
        write_atomically(out, msgspec.json.encode({"pooled": pooled, "all_commands": spent, "drives": each_run}))
    for kind, figures in pooled.items():
        if fault := fault_of(figures, target):
            raise OnboardError(f"with feedback {kind}, {fault}")


def fault_of(figures: Mapping[str, Any], target: float) -> str | None:
    if (outage := figures["outage_while_claimed"]) is None:
        mend = "See the warnings above" if figures["link_s"] else "Raise --duration, or check --set"
        return f"no link claimed its target in the judged time. {mend}."
    worst_db, rise_db = figures["worst_above_noise_db"] or 0.0, figures["noise_rise_db"] or 0.0
    if worst_db > MOST_ABOVE_NOISE_DB or rise_db > MOST_NOISE_RISE_DB:
        return f"the powers ran away, to {worst_db:.0f} dB above what noise needs and a noise rise of {rise_db:.0f} dB."
    if outage > ALLOWED_RATIO * target:
        return f"the outage while claimed is {outage / target:.1f} times the target of {target:g}."
    return None
