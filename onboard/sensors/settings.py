"""The [imu], [wheels] and [gnss] tables."""

from typing import Annotated

from msgspec import Meta

from onboard.core.table import Table


class ImuSettings(Table, frozen=True):
    accel: tuple[str, str, str]
    gyro: tuple[str, str, str]
    valid: str | None = None


class WheelSettings(Table, frozen=True):
    speed: tuple[str, ...] = ()


class GnssSettings(Table, frozen=True):
    port: str | None = None
    baud: Annotated[int, Meta(gt=0)] = 115200
    antenna_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    latency_s: Annotated[float, Meta(ge=0, le=1)] = 0.1
    latency_sd_s: Annotated[float, Meta(ge=0, le=1)] = 0.05
