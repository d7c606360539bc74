"""`v2x-onboard outage`."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from onboard.cli import options
from onboard.cli.options import Jobs, Latency, Loss, Overrides, Seed, argument, flag, option
from onboard.cli.simulated_radio import (
    InLoop,
    LinkRate,
    ObstacleDb,
    Obstacles,
    Perfect,
    check_feedback,
    check_link_rate,
    radio_model,
)
from onboard.cli.terminal import say
from onboard.cli.trials import run_trials
from onboard.support.errors import OnboardError, UsageError, suggest

if TYPE_CHECKING:
    from onboard.lab.outage import Pooled

TARGETS = (1e-2, 6e-4)
ALLOWED_RATIO = 2.0


def command(
    drive: Annotated[Path | None, argument("DRIVE", "An RTK drive with a reference, for every third trial.")] = None,
    drives: Annotated[int, option("N", "Two-car drives to pool.", min=1, max=100_000)] = 300,
    target: Annotated[
        list[float] | None, option("P", "Outage to aim at. May be repeated. By default 1e-2 and 6e-4.")
    ] = None,
    duration: Annotated[float | None, option("S", "Of each drive. By default a lap, or all of DRIVE.")] = None,
    varied: Annotated[bool, flag("Give the simulated cars random sensors.", "--varied")] = False,
    town: Annotated[bool, flag("Give every third drive the GNSS errors of a town.")] = True,
    route: Annotated[str, option("NAME", "Of the simulated cars: lap, town, hills, motorway or tunnel.")] = "lap",
    gap: Annotated[
        float | None, option("S", "Between the simulated cars. By default 3, or random with --varied.")
    ] = None,
    seed: Seed = 0,
    latency: Latency = 0.01,
    loss: Loss = 0.0,
    link_rate: LinkRate = None,
    feedback: Annotated[str | None, option("KIND", "Set beam.feedback: none, snr or probes.")] = None,
    simulated_radio: InLoop = False,
    perfect_radio: Perfect = False,
    obstacles: Obstacles = None,
    obstacle_db: ObstacleDb = None,
    out: Annotated[Path | None, option("FILE", "JSON of the pooled and each drive's counts.")] = None,
    jobs: Jobs = 1,
    overrides: Overrides = None,
) -> None:
    """Measure the whole pipeline's outage over many drives. Fails if it is over twice a target.

    A town's GNSS errors often put the target out of reach, so there only the outage that no command warned of counts.
    With feedback on, a simulated radio answers the commands. It has fresh faults in each drive.
    """
    import msgspec

    from onboard.lab.drives import rtk_drive
    from onboard.lab.outage import Plan, pool_all, score
    from onboard.replay.convoy import Channel
    from onboard.sim.routes import CONVOY_ROUTES, Route
    from onboard.support.files import write_atomically

    targets = list(dict.fromkeys(target or TARGETS))
    if not all(1e-7 <= target <= 1e-2 for target in targets):
        raise UsageError("a --target is out of range. Give a probability from 1e-7 to 1e-2.")
    if any(override.replace(" ", "").startswith("beam.outage=") for override in overrides or ()):
        raise UsageError("beam.outage has no effect here. Give --target.")
    if duration is not None and not 40 <= duration <= 3600:
        raise UsageError(f"--duration is {duration:g}. Give seconds from 40 to 3600.")
    options.check_channel(latency, loss)
    check_link_rate(link_rate)
    if route not in (routes := [each.value for each in CONVOY_ROUTES]):
        raise UsageError(f'--route is "{route}". {suggest(route, routes)}')
    if gap is not None and not 0.5 <= gap <= 20:
        raise UsageError(f"--gap is {gap:g}. Give seconds from 0.5 to 20.")
    if feedback is not None:
        check_feedback(feedback)
    model = radio_model(simulated_radio, perfect_radio, obstacles, obstacle_db)
    if out:
        options.check_out_file(out)
    settings = (*(overrides or ()), *([f'beam.feedback="{feedback}"'] if feedback else []))
    channel = Channel(latency, loss, rate_hz=link_rate)
    plan = Plan(targets, channel, drive, settings, duration, varied, Route(route), gap, model, town)
    if drive:
        rtk_drive(drive, plan.overrides)  # A drive that will not do is refused before the wait.
    scores = run_trials(functools.partial(score, plan), range(seed, seed + drives), jobs)
    tallies = [tally for each in scores for tally in each]
    if not tallies:
        raise OnboardError("no drive had the cars 6 m apart after the warm-up. Raise --duration.")
    pooled = pool_all(tallies)
    say(*_table(pooled))
    if out:
        write_atomically(out, msgspec.json.encode({"pooled": pooled, "drives": tallies}))
    for row in {row.target: row for row in pooled}.values():  # A target's last row pools all sources.
        if (ratio := row.counted_outage / row.target) > ALLOWED_RATIO:
            raise OnboardError(f"the outage is {ratio:.1f} times the target of {row.target:g}.")


def _table(pooled: "Sequence[Pooled]") -> Iterator[str]:
    from numpy import format_float_scientific

    from onboard.core.spending import spending_words

    names = [f"{row.source:24} {format_float_scientific(row.target, trim='-'):7}" for row in pooled]
    yield f"{'':24} target  drives  with outage  outage   95% interval        unwarned  limited  mean power   peak"
    for name, row in zip(names, pooled, strict=True):
        yield (
            f"{name}{row.drives:6}  {row.drives_with_outage:11}   {row.outage:.1e}  "
            f"{row.interval[0]:.1e} to {row.interval[1]:.1e}  {row.unwarned_outage:8.1e}  "
            f"{row.limited:7.1%}  {row.true_mean_power_dbm:6.1f} dBm"
            f" {row.peak_power_dbm:6.1f}"
        )
    if any(row.radio for row in pooled):
        yield "With the simulated radio in the loop:"
        yield f"{'':24} target   longest  above the limit  probes a second  panel changes"
    for name, row in zip(names, pooled, strict=True):
        if row.radio:
            radio = {key: math.nan if value is None else value for key, value in row.radio.items()}
            yield (
                f"{name}  {radio['longest_outage_s']:6.2f} s "
                f"{radio['above_limit_db']:13.1f} dB {radio['probes_per_s']:16.1f} {row.panel_changes:14}"
            )
        elif row.panel_changes:
            yield f"{name}  {row.panel_changes} panel changes"
    yield "Those leave out the start and gaps under 6 m. Over all commands:"
    yield from (f"{name}  {spending_words(row.all_commands)}" for name, row in zip(names, pooled, strict=True))
    yield "Power is conducted, and its mean is that of the milliwatts."
