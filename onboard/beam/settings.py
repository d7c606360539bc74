"""The [beam] table, less its driver."""

import math
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from onboard.core.bulletin import CHANNELS
from onboard.core.neighbour import MAX_LINKS
from onboard.support.table import Table

Width = Annotated[float, Meta(ge=0.1, le=180)]
Power = Annotated[float, Meta(ge=-120, le=80)]
Loss = Annotated[float, Meta(ge=0, le=40)]
Lever = Annotated[float, Meta(ge=-25, le=25)]
VEHICLE_MAX_DBM, STRONG_MAX_DBM = 23.0, 50.0


class BeamSettings(Table, frozen=True):
    """The defaults are the paper's radio, with the power of a vehicle's."""

    policy: Literal["outage", "paper", "fixed"] = "outage"
    outage: Annotated[float, Meta(ge=1e-7, le=1e-2)] = 6e-4
    k: Annotated[float, Meta(ge=0.5, le=10)] = 3.0
    margin_db: Annotated[float, Meta(ge=0, le=60)] = 12.04  # half power on each of four axes
    fixed_width_deg: tuple[Width, Width] = (13.0, 13.0)
    one_road: bool = False
    imu_height_sd_m: Annotated[float, Meta(ge=0.01, le=5)] = 0.25  # between cars, above the road
    shared_gnss: Annotated[float, Meta(ge=0, le=0.99)] = 0.0

    feedback: Literal["none", "snr", "probes"] = "none"
    probes_per_s: Annotated[float, Meta(ge=0, le=10_000)] = 400.0
    mount_sd_deg: Annotated[float, Meta(ge=0, le=30)] | None = None
    gain_sd_db: Annotated[float, Meta(ge=0, le=12)] | None = None

    peers: tuple[str, ...] = ()
    max_links: Annotated[int, Meta(ge=1, le=MAX_LINKS)] = MAX_LINKS
    coast_s: Annotated[float, Meta(ge=0.3, le=5)] = 2.0

    interference: bool = True  # False where the radio itself keeps links apart, as by time slots
    channels: tuple[Annotated[int, Meta(ge=0, lt=CHANNELS)], ...] = ()
    car_loss_db: tuple[Loss, Loss] = (5.0, 18.0)  # the least and the most that a car in the way takes
    max_noise_rise_db: Annotated[float, Meta(ge=1, le=60)] = 20.0

    carrier_ghz: Annotated[float, Meta(ge=1, le=1000)] = 28.0
    path_loss: Literal["free_space", "highway", "urban"] = "free_space"
    absorption_db_km: Annotated[float, Meta(ge=0, le=1000)] | None = None
    shadowing_db: Annotated[float, Meta(ge=0, le=12)] = 0.0
    noise_dbm: Annotated[float, Meta(ge=-150, le=0)] = -81.0
    snr_min_db: Annotated[float, Meta(ge=-30, le=60)] = 2.2

    delay_s: Annotated[float, Meta(ge=0, le=1)] = 0.0  # from a command's making to its taking effect
    eirp_limit_dbm: Annotated[float, Meta(ge=-30, le=90)] = 43.0
    min_power_dbm: Power = -100.0
    max_power_dbm: Power = VEHICLE_MAX_DBM
    power_step_db: Annotated[float, Meta(ge=0.01, le=10)] = 0.01

    min_width_deg: Width = 1.8
    max_width_deg: Width = 120.0
    gain_sr: Annotated[float, Meta(ge=0.01, le=100)] = 4.0  # peak gain times the product of the widths in radians
    side_lobes_db: Annotated[float, Meta(ge=-60, le=-6)] = -24.0  # the floor of a beam, against its peak
    antenna_m: tuple[Lever, Lever, Lever] = (0.0, 0.0, 0.0)
    codebook: Path | None = None
    hysteresis_db: Annotated[float, Meta(ge=0, le=10)] = 1.0

    @property
    def mount_sd(self) -> float:
        usual_deg = 0.0 if self.feedback == "none" else 3.0
        return math.radians(usual_deg if self.mount_sd_deg is None else self.mount_sd_deg)

    @property
    def gain_var(self) -> float:
        """In dB². An antenna whose direction has not been surveyed has not had its gain calibrated either."""
        usual_db = 2.0 if self.mount_sd else 0.0
        return (usual_db if self.gain_sd_db is None else self.gain_sd_db) ** 2

    def __post_init__(self) -> None:
        if self.feedback != "none" and self.policy != "outage":
            raise ValueError(f'feedback works with the policy "outage", not "{self.policy}". Remove one of the two')
        if self.min_width_deg > self.max_width_deg:
            raise ValueError("min_width_deg is above max_width_deg. Swap them")
        if self.max_power_dbm is VEHICLE_MAX_DBM and self.min_power_dbm > VEHICLE_MAX_DBM:  # as it was not given
            force_setattr(self, "max_power_dbm", STRONG_MAX_DBM)
        if self.min_power_dbm > self.max_power_dbm:
            raise ValueError("min_power_dbm is above max_power_dbm. Lower the one or raise the other")
        if self.car_loss_db[0] > self.car_loss_db[1]:
            raise ValueError("car_loss_db gives the least loss and then the most. Swap them")
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels has a number twice. Give each once")
        within = all(self.min_width_deg <= width <= self.max_width_deg for width in self.fixed_width_deg)
        if self.policy == "fixed" and self.codebook is None and not within:
            raise ValueError("fixed_width_deg lies outside min_width_deg to max_width_deg. Choose widths between them")
        if self.codebook is not None and any(self.antenna_m):
            raise ValueError("antenna_m has no effect with a codebook. Put each panel's place in its x_m, y_m and z_m")
