"""The options of the simulated radio, which several subcommands share."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from onboard.cli.options import flag, option
from onboard.support.errors import UsageError, suggest

if TYPE_CHECKING:
    from onboard.sim.radio.model import RadioModel

FEEDBACKS = ("none", "snr", "probes")
InLoop = Annotated[bool, flag("Put the simulated radio in the loop, also with feedback off.", "--simulated-radio")]
Perfect = Annotated[bool, flag("Simulate no misalignment, gain error, shadowing, fading or wall.", "--perfect-radio")]
Obstacles = Annotated[float | None, option("N", "Simulate this many obstacles a minute in each direct path.")]
ObstacleDb = Annotated[float | None, option("DB", "The loss through each of --obstacles. By default 18.")]
LinkRate = Annotated[float | None, option("HZ", "The most messages a second from each node. By default one a step.")]


def check_feedback(feedback: str) -> None:
    if feedback not in FEEDBACKS:
        raise UsageError(f'--feedback is "{feedback}". {suggest(feedback, FEEDBACKS)}')


def check_link_rate(rate_hz: float | None) -> None:
    if rate_hz is not None and not 1 <= rate_hz <= 1000:
        raise UsageError(f"--link-rate is {rate_hz:g}. Give messages a second from 1 to 1000.")


def radio_model(
    asked: bool, perfect: bool, obstacles: float | None, obstacle_db: float | None, seed: int | None = None
) -> "RadioModel | None":
    """None if no option asks for the simulated radio."""
    if obstacles is not None and not 0 <= obstacles <= 60:
        raise UsageError(f"--obstacles is {obstacles:g}. Give a number a minute from 0 to 60.")
    if obstacle_db is not None and not 0 <= obstacle_db <= 200:
        raise UsageError(f"--obstacle-db is {obstacle_db:g}. Give a loss from 0 to 200.")
    if obstacle_db is not None and obstacles is None:
        raise UsageError("--obstacle-db has no effect without obstacles. Add --obstacles 2.")
    if not (asked or perfect) and obstacles is None and seed is None:
        return None
    from onboard.sim.radio.model import RadioModel

    depth_db = RadioModel().obstacle_db if obstacle_db is None else obstacle_db
    model = RadioModel(seed=seed or 0, obstacles_per_min=obstacles or 0.0, obstacle_db=depth_db)
    return model.perfect() if perfect else model


def traffic_lines(columns: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """The figures of all links together, under these headings."""
    from onboard.scoring.traffic import traffic_rows

    for label, *cells in (["", *columns], *traffic_rows(list(columns.values()))):
        yield (f"{label:30}" + "".join(f"{cell:>17}" for cell in cells)).rstrip()
