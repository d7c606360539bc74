"""`v2x-onboard replay`."""

import gc
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from onboard.cli.options import CanLogs, Latency, Loss, NmeaLog, Overrides, argument, check_channel, flag, option
from onboard.cli.simulated_radio import (
    InLoop,
    LinkRate,
    ObstacleDb,
    Obstacles,
    Perfect,
    check_link_rate,
    radio_model,
    traffic_lines,
)
from onboard.cli.terminal import progress_bar, say, say_report
from onboard.support.errors import OnboardError, UsageError

if TYPE_CHECKING:
    from onboard.replay.air import Air
    from onboard.replay.session import Source
    from onboard.sim.radio.model import RadioModel


def command(
    out: Annotated[Path, option("DIR", "Where to write the tables, the summary and the report.")],
    drives: Annotated[list[Path] | None, argument("DRIVE...", "Drive folders or recordings.")] = None,
    config: Annotated[Path | None, option("FILE", "Settings, in place of vehicle.toml.")] = None,
    can: CanLogs = None,
    nmea: NmeaLog = None,
    peer_gap: Annotated[float | None, option("S", "Add a car `twin`, S seconds behind.")] = None,
    latency: Latency = 0.01,
    loss: Loss = 0.0,
    link_rate: LinkRate = None,
    simulated_radio: InLoop = False,
    radio_seed: Annotated[int | None, option("N", "Of the simulated radio. By default 0.", min=0)] = None,
    perfect_radio: Perfect = False,
    obstacles: Obstacles = None,
    obstacle_db: ObstacleDb = None,
    report: Annotated[bool, flag("Write report.html.")] = True,
    calibrated: Annotated[bool, flag("Start from node.calibration_file; update it.", "--calibrated")] = False,
    overrides: Overrides = None,
) -> None:
    """Run recorded drives through the pipeline, one node for each, linked to each other.

    With beam.feedback on and a reference for each drive, a simulated radio answers the commands.
    """
    from onboard.replay.convoy import Channel
    from onboard.replay.session import open_source, repeats_live, replay_drives
    from onboard.replay.summary import summary_lines

    if not drives and config is None:
        raise UsageError("there is nothing to replay. Name a drive's folder, or give --config and --can.")
    if len(drives or ()) > 1 and (config or can or nmea):
        raise UsageError(
            "--config, --can and --nmea replace the files of a single drive. Name one drive, or use --set."
        )
    if peer_gap is not None and not 0 < peer_gap <= 600:
        raise UsageError(f"--peer-gap is {peer_gap:g}. Give seconds above 0 and up to 600.")
    check_channel(latency, loss)
    check_link_rate(link_rate)
    model = radio_model(simulated_radio, perfect_radio, obstacles, obstacle_db, radio_seed)
    folders: list[Path | None] = [*drives] if drives else [None]
    sources = [open_source(folder, config, can or (), nmea, overrides or ()) for folder in folders]
    channel, radio = Channel(latency, loss, rate_hz=link_rate), None
    listens = any(source.setup.settings.beam.feedback != "none" for source in sources)
    if model or (listens and not repeats_live(sources, channel, peer_gap, calibrated)):
        radio = _radio(sources, peer_gap, model)
    gc.freeze()  # The libraries' objects need not be walked again and again.
    gc.set_threshold(100_000)  # A replay makes no cycles.
    with progress_bar("Replaying") as show:
        summary = replay_drives(
            sources, out, channel=channel, peer_gap_s=peer_gap, calibrated=calibrated, radio=radio, on_progress=show
        )
    say(*summary_lines(summary))
    if radio and len(summary["nodes"]) > 2 and (traffic := summary["radio"]["traffic"])["link_s"]:
        say(*traffic_lines({"on the air": traffic}))
    say_report(out, report)
    say(f"Tables and summary: {out}")
    for name, node in summary["nodes"].items():
        if not node["poses"]:
            raise OnboardError(f"{name} got no pose. {node.get('diagnosis') or ''}".rstrip())


def _radio(sources: "Sequence[Source]", peer_gap_s: float | None, model: "RadioModel | None") -> "Air | None":
    """Where there can be none, that is an error if an option asked for it, and else a note."""
    from onboard.sim.radio.replayed import radio_for

    try:
        return radio_for(sources, peer_gap_s, model)
    except UsageError as error:
        if model:
            raise
        sources[0].remarks.append(f"beam.feedback is on, but no radio answers this replay's commands: {error}")
        return None
