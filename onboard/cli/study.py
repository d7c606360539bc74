"""`v2x-onboard study`."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from onboard.cli.options import Jobs, Overrides, argument, flag, option
from onboard.cli.terminal import progress_bar, say
from onboard.cli.trials import run_trials
from onboard.support.errors import OnboardError, UsageError

if TYPE_CHECKING:
    from onboard.lab.study.contest import Entry
    from onboard.lab.study.page import Section
    from onboard.lab.study.sharing import Instant

PAPER_SECTIONS = 5


def command(
    out: Annotated[Path, option("DIR", "Where to write study.html and study.json.")],
    drive: Annotated[Path | None, argument("DRIVE", "The paper's trajectory. By default a simulated lap.")] = None,
    drives: Annotated[
        int, option("N", "Simulated drives to pool against the rivals. 0 leaves that out.", min=0, max=1000)
    ] = 4,
    duration: Annotated[float, option("S", "Of each of those drives.")] = 100.0,
    tune: Annotated[bool, flag("Tune the rivals again first. Slow.", "--tune")] = False,
    sharing: Annotated[
        bool | None, flag("Set links that share the air beside the central optimum. By default unless --drives is 0.")
    ] = None,
    paper: Annotated[bool, flag("Rerun the paper's experiments.")] = True,
    instants: Annotated[int, option("N", "To judge each of the paper's runs at.", min=100, max=500_000)] = 10_000,
    seed: Annotated[int, option("N", "Of the errors, and of the first drive.", min=0)] = 0,
    exact: Annotated[
        bool, flag("Also judge our policy by Monte Carlo through the exact geometry. Slow.", "--exact")
    ] = False,
    jobs: Jobs = 1,
    overrides: Overrides = None,
) -> None:
    """Set the pipeline beside radios that have no sensors and a central planner, and rerun the paper's experiments."""
    import json

    from onboard.lab.study.page import page
    from onboard.report.markup import plotly_js
    from onboard.support.files import write_atomically

    if overrides and (drive is None or any(override.strip().startswith("beam") for override in overrides)):
        raise UsageError("--set changes only how DRIVE is read: the study's radio is the paper's. Leave it out.")
    if not paper and (drive or exact):
        raise UsageError("DRIVE and --exact belong to the paper's experiments. Leave them out, or --no-paper.")
    sharing = drives > 0 if sharing is None else sharing
    if not drives and (tune or not (paper or sharing)):
        raise UsageError(f"--drives 0 leaves nothing to {'tune' if tune else 'study'}. Give 1 or more.")
    if not 30 <= duration <= 3600:
        raise UsageError(f"--duration is {duration:g}. Give seconds from 30 to 3600.")
    if out.exists() and not out.is_dir():
        raise UsageError(f"--out {out} is a file. Name a folder.")
    library, about, sections = plotly_js("the study"), "Every drive and radio here is simulated.", list["Section"]()
    if paper:
        about, sections = _paper(drive, overrides or (), instants, seed, exact)
    out.mkdir(parents=True, exist_ok=True)
    if sharing:
        sections.insert(0, _sharing(seed, jobs))
    if drives:
        sections = _air_time(range(seed, seed + drives), duration, tune, jobs) + sections
    figures = {"about": about, "seed": seed} | {section.key: section.rows for section in sections}
    write_atomically(out / "study.json", json.dumps(figures, indent=1).encode())
    write_atomically(out / "study.html", page(about, sections, library).encode())
    say(about, f"Page: {out / 'study.html'}", f"Figures: {out / 'study.json'}")


def _paper(
    drive: Path | None, overrides: Sequence[str], instants: int, seed: int, exact: bool
) -> tuple[str, "list[Section]"]:
    from onboard.lab.study.experiments import exactness_section, paper_sections
    from onboard.lab.study.procedure import GAP_S, Convoy
    from onboard.lab.study.trajectory import Trajectory, load_truth

    sections = []
    with progress_bar("Studying") as show:
        track, source = load_truth(drive, overrides)
        convoy = Convoy(Trajectory(track), instants, seed)
        for section in paper_sections(convoy):
            sections.append(section)
            show(len(sections) / (PAPER_SECTIONS + 2 * exact))
        if exact:
            sections += [exactness_section(fixed_truth=fixed_truth) for fixed_truth in (False, True)]
    about = (
        f"In the paper's experiments, below, the truth is {source}, with a second car {GAP_S:g} s behind, "
        f"{convoy.range_m.min():.0f} to {convoy.range_m.max():.0f} m away, and each run has {instants} instants. "
        "The errors and the radio are simulated."
    )
    return about, sections


def _air_time(seeds: range, duration_s: float, tune: bool, jobs: int) -> "list[Section]":
    from onboard.lab.study.air_time import OURS, air_time_sections
    from onboard.lab.study.contest import joined, run_seed
    from onboard.lab.study.tuning import RIVALS

    entries = [*OURS, *(run_trials(_tuned_rival, range(len(RIVALS)), jobs) if tune else RIVALS)]
    by_seed = run_trials(functools.partial(run_seed, entries, duration_s), seeds, jobs)
    results = [joined(each) for each in zip(*by_seed, strict=True)]
    if not all(result.judged.powered for result in results):
        raise OnboardError("no drive had a link between cars 6 m apart after the warm-up. Raise --duration.")
    return list(air_time_sections(entries, results, len(seeds)))


def _sharing(seed: int, jobs: int) -> "Section":
    from onboard.lab.study.sharing import CASES, sharing_section

    return sharing_section(CASES, list(run_trials(functools.partial(_run_case, seed), range(len(CASES)), jobs)))


def _run_case(seed: int, number: int) -> "list[Instant]":
    from onboard.lab.study.sharing import CASES, run_case

    return run_case(CASES[number], seed)


def _tuned_rival(number: int) -> "Entry":
    from onboard.lab.study.tuning import RIVALS, tuned

    return tuned(RIVALS[number])
