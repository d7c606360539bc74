"""What can go wrong. Times count from the start of the drive."""

from typing import Annotated, Literal

from msgspec import Meta

from onboard.support.table import Table

Lie = Literal["false_pose", "false_promise", "false_report", "false_links"]  # of a peer that holds the key
Kind = Literal[
    "gnss_loss",
    "gnss_jump",
    "multipath",
    "imu_gap",
    "imu_spike",
    "imu_freeze",
    "corrupt_bytes",
    "clock_step",
    "datagram_loss",
    "datagram_delay",
    "datagram_reorder",
    "datagram_duplicate",
    "host_clock_step",
    "restart",
    Lie,
]
RadioKind = Literal["obstacle", "knock", "reading_loss", "reading_delay", "reading_stuck", "reading_wild"]
USUAL_SIZES: dict[Kind | RadioKind, float] = {
    "gnss_jump": 30.0,  # m
    "multipath": 8.0,  # m
    "imu_spike": 0.02,  # share of the frames
    "corrupt_bytes": 0.2,  # share of the receiver's bursts and of the datagrams; a tenth of it for frames
    "clock_step": 3600.0,  # whole seconds, of the receiver's time
    "host_clock_step": 1e8,  # s
    "datagram_loss": 1.0,  # share
    "datagram_delay": 0.3,  # s
    "datagram_reorder": 0.1,  # s of random delay
    "false_pose": 30.0,  # m
    "false_links": 15.0,  # m from the peer to a car that it makes up
    "obstacle": 15.0,  # dB
    "knock": 15.0,  # deg to the left
    "reading_loss": 1.0,  # share
    "reading_delay": 0.2,  # s
    "reading_wild": 0.3,  # share of the levels
}
MOST_KNOCK_DEG, FURTHEST_LIE_M = 45.0, 100_000.0


class Fault(Table, frozen=True):
    """Of a car's sensors, its computer, or the messages that reach it."""

    kind: Kind
    at_s: Annotated[float, Meta(ge=0)]
    for_s: Annotated[float, Meta(ge=0)] = 2.0
    size: float | None = None

    def __post_init__(self) -> None:
        if self.kind in ("false_pose", "false_links") and not abs(self.amount) <= FURTHEST_LIE_M:
            raise ValueError(f"the size of a {self.kind} is in metres. Give up to {FURTHEST_LIE_M:g}")

    @property
    def end_s(self) -> float:
        return self.at_s + self.for_s

    @property
    def amount(self) -> float:
        return USUAL_SIZES.get(self.kind, 0.0) if self.size is None else self.size


class RadioFault(Table, frozen=True):
    """Of the simulated radio."""

    kind: RadioKind
    at_s: Annotated[float, Meta(ge=0)]
    for_s: Annotated[float, Meta(gt=0)] = 2.0  # A knock is instant, and its turn stays.
    size: Annotated[float, Meta(ge=-MOST_KNOCK_DEG, le=200)] | None = None

    def __post_init__(self) -> None:
        if self.kind == "obstacle" and self.amount < 0:
            raise ValueError("an obstacle's size is its loss in dB. Give 0 or more")
        if self.kind == "knock" and self.amount > MOST_KNOCK_DEG:
            raise ValueError(f"a knock's size is in degrees. Give -{MOST_KNOCK_DEG:g} to {MOST_KNOCK_DEG:g}")
        if self.kind == "reading_delay" and not 0 <= self.amount <= 10:
            raise ValueError("a reading_delay's size is in seconds. Give 0 to 10")
        if self.kind == "reading_wild" and not 0 <= self.amount <= 1:
            raise ValueError("a reading_wild's size is a share of the levels. Give 0 to 1")

    @property
    def end_s(self) -> float:
        return self.at_s + (0.0 if self.kind == "knock" else self.for_s)

    @property
    def amount(self) -> float:
        return USUAL_SIZES.get(self.kind, 0.0) if self.size is None else self.size
