"""CAN frames, as dbc/beam_controller.dbc defines them."""

import contextlib
import errno
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import can
from cantools.database import load_string

from onboard.beam.command import BeamCommand, Limit, LinkState, Probe
from onboard.config.devices import BusSettings, DriverSettings
from onboard.config.setup import SHIPPED_DBC_FOLDER
from onboard.core.events import Reading
from onboard.core.neighbour import MAX_LINKS
from onboard.service.buses import check_bus, close_bus, open_bus
from onboard.service.drivers.interface import Driver, Reply
from onboard.service.drivers.ledger import Entry, Ledger
from onboard.service.drivers.slots import Slots
from onboard.service.slcan import start_adapter
from onboard.support.files import read_text

DBC = SHIPPED_DBC_FOLDER / "beam_controller.dbc"
DBC_BASE_ID = 0x500
LAST_ID = 0x7FF
# BeamAim's State has two bits. BeamAsk tells the states apart that share a value.
STATES = {
    LinkState.STARTING: 1,
    LinkState.SEARCHING: 1,
    LinkState.TRACKING: 2,
    LinkState.COASTING: 3,
    LinkState.BLOCKED: 3,
}
SEND_S, FULL_QUEUE_S = 0.1, 5e-4
BOOT_S = 2.5  # by which an slcan adapter that reboots when its port opens takes commands
MAX_REPORTS = 64
LIFE_COUNTS_PER_S, MAX_LIFE_COUNT = 200, 1023  # of ValidFor
LEVELS, LEVEL_COUNTS_PER_DB, NOTHING_HEARD = 4, 10, -2048  # in a BeamReading
OTHER_LIMIT = 15
MAX_UNFINISHED = 2 * MAX_LINKS


class CanDriver(Driver):
    honours_expiry = carries_probes = carries_channel = True
    _bus: can.BusABC | None = None
    _booted_s = math.inf

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        self._bus_settings = settings.bus or BusSettings()
        check_bus(self._bus_settings, "beam.driver.bus")
        database: Any = load_string(read_text(DBC, "the radio's DBC"), "dbc")
        self._messages = {message.name: message for message in database.messages}
        limits = self._messages["BeamChannel"].get_signal_by_name("Limit").choices
        self._limits = {"": 0} | {str(name): code for code, name in limits.items()}
        self._slots, self._ledger, self._counter = Slots(), Ledger(), 0
        self._asks = False  # Without feedback or channels only the first four ids are ours.
        self._unfinished: dict[Entry, dict[int, list[float | None]]] = {}  # the parts of readings, so far

    def expect_feedback(self, feedback: str, links: int) -> None:
        self._need_ids("BeamReading", "seven")
        self._asks = True

    def expect_channels(self, channels: Sequence[int]) -> None:
        if channels:
            self._need_ids("BeamChannel", "eight")

    def open(self) -> None:
        self._bus = open_bus(self._bus_settings)
        self._booted_s = time.monotonic() + (BOOT_S if self._bus_settings.interface == "slcan" else math.inf)
        names = ("BeamReport", "BeamReading") if self._asks else ("BeamReport",)
        self._bus.set_filters([{"can_id": self._id(name), "can_mask": LAST_ID, "extended": False} for name in names])

    def send(self, commands: Sequence[BeamCommand]) -> None:
        if time.monotonic() > self._booted_s:
            self._booted_s = math.inf
            start_adapter(self._bus, self._bus_settings)
        self._counter = (self._counter + 1) % 8
        for command, link in self._slots.assign(commands):
            if command.state is LinkState.OFF:
                self._put("BeamOff", Links=1 << link)
                continue
            if self._asks:
                self._ask(command, link)
            if command.channel is not None:
                limit = self._limits.get(command.limit, OTHER_LIMIT)
                self._put("BeamChannel", Link=link, Counter=self._counter, Channel=command.channel, Limit=limit)
            # Raw counts, of 0.01 deg or dB. Power and life are rounded down, and widths up.
            life_s = (command.expires_s or 0) - command.time_s
            self._put(
                "BeamAim",
                Link=link,
                Counter=self._counter,
                State=STATES[command.state],
                Azimuth=round((command.azimuth_deg or 0) * 100),
                Elevation=round((command.elevation_deg or 0) * 100),
                Indexed=int(command.beam_index is not None),
                Panel=command.panel or 0,
                BeamIndex=command.beam_index or 0,
            )
            self._put(
                "BeamShape",
                Link=link,
                Counter=self._counter,
                TargetHeld=int(not command.limit),
                HoldsBack=int(command.limit in (Limit.INTERFERENCE, Limit.UNSERVED)),
                WidthAzimuth=math.ceil((command.width_az_deg or 0) * 100 - 1e-6),
                WidthElevation=math.ceil((command.width_el_deg or 0) * 100 - 1e-6),
                Power=math.floor((command.power_dbm or 0) * 100 + 1e-6),
                ValidFor=min(int(life_s * LIFE_COUNTS_PER_S + 1e-3), MAX_LIFE_COUNT),
            )

    def off(self) -> None:
        self._put("BeamOff", Links=(1 << MAX_LINKS) - 1)

    def poll(self) -> Iterator[Reply]:
        assert self._bus is not None
        for _ in range(MAX_REPORTS):
            if (frame := self._bus.recv(0)) is None:
                return
            if not frame.is_error_frame:
                yield from self.replies_in(frame.arbitration_id, bytes(frame.data))

    def replies_in(self, can_id: int, data: bytes) -> Iterator[Reply]:
        """What this frame from the radio completes."""
        message = self._messages["BeamReport" if can_id == self._id("BeamReport") else "BeamReading"]
        if len(data) < message.length:
            self.unreadable += 1
        elif message.name == "BeamReading":
            yield from self._join(message.decode(data, decode_choices=False, scaling=False))
        elif peer := self._slots.peer((report := message.decode(data))["Link"]):
            yield peer, report["Snr"]
        else:
            self.unreadable += 1

    def reply_descriptor(self) -> int | None:
        with contextlib.suppress(NotImplementedError):
            if self._bus and (descriptor := self._bus.fileno()) >= 0:
                return descriptor
        return None

    def close(self) -> None:
        if self._bus:
            close_bus(self._bus)

    def _id(self, name: str) -> int:
        return int(self._messages[name].frame_id) - DBC_BASE_ID + self.settings.base_id

    def _need_ids(self, last: str, count: str) -> None:
        if (excess := self._id(last) - LAST_ID) > 0:
            raise ValueError(
                f"its frames need {count} ids. Lower base_id to {self.settings.base_id - excess:#x} or less"
            )

    def _ask(self, command: BeamCommand, link: int) -> None:
        """These go first, so that the radio has them when the command takes effect."""
        self._put(
            "BeamAsk",
            Link=link,
            Counter=self._counter,
            Searching=int(command.state is LinkState.SEARCHING),
            Blocked=int(command.state is LinkState.BLOCKED),
            Sequence=self._ledger.enter(command),
            Probes=len(command.probes),
        )
        for number, probe in enumerate(command.probes):
            self._put("BeamProbe", Link=link, Counter=self._counter, Number=number, **_probe_counts(probe))

    def _join(self, counts: dict[str, int]) -> Iterator[Reading]:
        entry = self._ledger.find(counts["Sequence"])
        if entry is None or counts["Part"] > entry.probes // LEVELS:
            self.unreadable += 1
            return
        # A radio finishes one reading of a link before it starts the next, so what those before lack is lost.
        for older in [each for each in self._unfinished if each.peer == entry.peer and each != entry]:
            yield self._finish(older)
        levels = [counts[f"Level{k}"] for k in range(LEVELS)]
        parts = self._unfinished.setdefault(entry, {})
        parts[counts["Part"]] = [None if level == NOTHING_HEARD else level / LEVEL_COUNTS_PER_DB for level in levels]
        if len(parts) > entry.probes // LEVELS:
            yield self._finish(entry)
        elif len(self._unfinished) > MAX_UNFINISHED:
            yield self._finish(next(iter(self._unfinished)))

    def _finish(self, entry: Entry) -> Reading:
        parts, lost = self._unfinished.pop(entry), [math.nan] * LEVELS
        snr_db, *probes_db = [parts.get(k // LEVELS, lost)[k % LEVELS] for k in range(1 + entry.probes)]
        return Reading(0.0, entry.peer, entry.time_s, snr_db, tuple(probes_db))

    def _put(self, name: str, **counts: int) -> None:
        assert self._bus is not None
        data = self._messages[name].encode(counts, scaling=False)
        frame = can.Message(arbitration_id=self._id(name), is_extended_id=False, data=data)
        deadline_s = time.monotonic() + SEND_S
        while True:
            try:
                return self._bus.send(frame, SEND_S)
            except can.CanOperationError as error:  # By default SocketCAN queues ten frames, and a sweep has more.
                if error.error_code != errno.ENOBUFS or time.monotonic() > deadline_s:
                    raise
            time.sleep(FULL_QUEUE_S)


def _probe_counts(probe: Probe) -> dict[str, int]:
    """Angles are in counts of 0.025 deg, and widths of 0.05 deg."""
    if probe.beam_index is not None:
        return {"Indexed": 1, "Panel": probe.panel or 0, "BeamIndex": probe.beam_index}
    return {
        "Indexed": 0,
        "Azimuth": round(math.remainder(probe.azimuth_deg, 360) * 40),
        "Elevation": round(min(max(probe.elevation_deg, -90), 90) * 40),
        "WidthAzimuth": math.ceil(probe.width_az_deg * 20 - 1e-6),
        "WidthElevation": math.ceil(probe.width_el_deg * 20 - 1e-6),
    }
