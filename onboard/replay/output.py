"""The folder that a run leaves behind: a folder of tables for each node, and summary.json."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec

from onboard import __version__
from onboard.beam.command import BeamCommand, Limit, LinkState
from onboard.config.load import settings_to_tree
from onboard.config.settings import Settings
from onboard.core.events import Reading
from onboard.core.spending import Spending
from onboard.node.linker import Step
from onboard.recording.format import Measured
from onboard.replay.air import Air
from onboard.replay.heard import HeardTables
from onboard.replay.tables import BeamTable, PoseTable
from onboard.support.errors import UsageError
from onboard.support.journal import Notice

SUMMARY_VERSION = 1
MAX_NOTICES = 2000  # a node


def folder_name(node_name: str) -> str:
    """The node's name, with whatever could lead out of the output folder or clash in it percent-encoded."""
    return "".join(c if c.isalnum() or c in "-_ " else "".join(f"%{b:02X}" for b in c.encode()) for c in node_name)


class LinkTally:
    def __init__(self) -> None:
        self.commands = self.tracking = self.limited = self.unserved = 0
        self.channels: Counter[int] = Counter()
        self.power_dbm = self.width_az_deg = 0.0
        self.spending = Spending()
        self.facts: dict[str, Any] = {}

    def add(self, command: BeamCommand) -> None:
        self.spending.add(command.time_s, command.power_dbm, command.limit)
        self.commands += 1
        if command.limit == Limit.UNSERVED:
            self.unserved += 1
        if command.channel is not None:
            self.channels[command.channel] += 1
        if command.state is LinkState.TRACKING:
            self.tracking += 1
            self.limited += bool(command.limit)
            self.power_dbm += command.power_dbm or 0.0
            self.width_az_deg += command.width_az_deg or 0.0

    def summary(self) -> dict[str, Any]:
        """`limited`, the mean of the dBm values and the width are of the commands that were tracking."""
        return {
            "commands": self.commands,
            "tracking": self.tracking,
            "limited": self.limited,
            "unserved": self.unserved,
            "channels": {str(channel): count for channel, count in self.channels.most_common()},
            "mean_power_dbm": round(self.power_dbm / self.tracking, 2) if self.tracking else None,
            "mean_width_az_deg": round(self.width_az_deg / self.tracking, 2) if self.tracking else None,
            **self.spending.figures(),
            **self.facts,
        }


class _NodeOutput:
    def __init__(self, folder: Path, files: ExitStack, facts: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.poses = PoseTable(folder / "pose.csv")
        files.callback(self.poses.close)
        self.beams = BeamTable(folder / "beam.csv")
        files.callback(self.beams.close)
        self.heard = HeardTables(folder)
        files.callback(self.heard.close)
        self.facts = facts
        self.links: defaultdict[str, LinkTally] = defaultdict(LinkTally)
        self.notices: list[Notice] = []
        self.start_s: float | None = None
        self.end_s = self.pose_s = self.command_s = -math.inf
        self.left_out = 0


class RunWriter(ExitStack):
    """Add each node, write its steps, then `finish`. Nothing is kept in memory but tallies."""

    def __init__(self, out_dir: Path) -> None:
        super().__init__()
        self.out_dir = out_dir
        self._nodes: dict[str, _NodeOutput] = {}
        self._facts: dict[str, Any] = {}

    def add_node(self, settings: Settings, reference: Path | None = None, reference_delay_s: float = 0.0) -> None:
        """The node was at the reference's pose of time t at t + reference_delay_s."""
        name = settings.node.name
        if any(name.casefold() == other.casefold() for other in self._nodes):
            raise UsageError(f'two nodes are named "{name}". Give each drive its own node.name in vehicle.toml.')
        beam = settings_to_tree(settings)["beam"]
        beam.pop("driver", None)
        facts = {
            "folder": folder_name(name),
            "reference": reference and str(reference.resolve()),
            "reference_delay_s": reference_delay_s,
            "roadside": settings.roadside is not None,
            "beam": beam,
        }
        try:
            self._nodes[name] = _NodeOutput(self.out_dir / folder_name(name), self, facts)
        except OSError as error:
            raise UsageError(f"{error.filename}: cannot write there: {error.strerror}. Choose another --out.") from None

    def write(self, name: str, step: Step) -> None:
        """After GNSS time has stepped back, rows are left out until it has caught up: a table's time only increases."""
        node = self._nodes[name]
        if step.time_s < node.end_s - 0.5:
            node.left_out += 1
            return
        if step.pose is not None and (time_s := step.pose.time_s) > node.pose_s:
            node.pose_s = time_s
            node.poses.add(step.pose)
        if node.start_s is None:
            node.start_s = step.time_s
        if step.time_s > node.end_s:
            node.end_s = step.time_s
        for command in step.commands:
            if command.time_s < node.command_s:
                continue
            node.command_s = command.time_s
            node.beams.add(command)
            node.heard.add_command(command)
            node.links[command.peer].add(command)

    def write_measured(self, name: str, measured: Measured) -> None:
        self._nodes[name].heard.add_level(measured.time_s, measured.peer, measured.snr_db)

    def write_reading(self, name: str, reading: Reading, true_snr_db: float | None = None) -> None:
        """After the step whose command it answers, and within 3 s of commands. Only a simulator knows the true SNR."""
        self._nodes[name].heard.add_reading(reading, true_snr_db)

    def describe_radio(self, radio: Air) -> None:
        """After the last step: what a simulated radio knows of each node and link. Links count while both nodes ran."""
        self._facts["radio"] = radio.facts()
        for name, node in self._nodes.items():
            node.facts["true_mounts_deg"] = radio.true_mounts_deg(name)
            for peer, link in node.links.items():
                ends = node, self._nodes.get(peer, node)
                from_s, to_s = max(end.start_s or -math.inf for end in ends), min(end.end_s for end in ends)
                link.facts["judged"] = radio.link_facts(name, peer, from_s, to_s)
                if peer in self._nodes:
                    link.facts["true_gain_error_db"] = radio.true_gain_error_db(name, peer)

    def has_tracked(self, name: str) -> bool:
        return any(link.tracking for link in self._nodes[name].links.values())

    def add_notices(self, name: str, notices: Iterable[Notice]) -> None:
        kept = self._nodes[name].notices
        kept.extend(notices)
        del kept[MAX_NOTICES:]

    def describe(self, name: str, **facts: Any) -> None:
        """More for the node's entry in the summary: `health` (Node.health), `notes` (a list of text), `diagnosis`."""
        self._nodes[name].facts.update(facts)

    def finish(self, **facts: Any) -> dict[str, Any]:
        """Close the tables and write summary.json, with these facts about the whole run at its top level."""
        self.close()
        nodes = {
            name: {
                "start_s": node.start_s,
                "end_s": node.end_s,
                "poses": node.poses.rows,
                "steps_left_out": node.left_out,
                "links": {peer: tally.summary() for peer, tally in node.links.items()},
                **node.facts,
                "notices": node.notices,
            }
            for name, node in self._nodes.items()
        }
        facts |= self._facts
        # msgspec writes a number that is not finite as null, which keeps the file valid JSON.
        text = msgspec.json.encode({"version": SUMMARY_VERSION, "release": __version__, **facts, "nodes": nodes})
        (self.out_dir / "summary.json").write_bytes(msgspec.json.format(text) + b"\n")
        return msgspec.json.decode(text, type=dict[str, Any])
