"""What is known of the radio's installation: how each panel is turned on the car, and the link's gain error."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from onboard.beam.settings import BeamSettings
from onboard.core.pose import ATT, Pose
from onboard.geometry.rotation import matrix_from_quat, multiply, quat_from_rotvec
from onboard.geometry.vector import Vec3, load
from onboard.support.jit import Array, kernel
from onboard.support.snapshot import Stateful

Estimate = tuple[Sequence[float], Sequence[float]]  # values and their sigmas

GAIN = "link_gain_db"
GAIN_SD_DB, LEAST_GAIN_SD_DB = 4.0, 0.5  # before anything is heard; and how much peers' radios differ
GAIN_BOUNDS_DB, MOST_MOUNT = (-20.0, 10.0), math.radians(60.0)
KNOCKED_SD = math.radians(12.0)  # at most, of a panel whose neighbour has been knocked
UNMODELLED = math.radians(0.3)  # a lasting error of the poses passes for misalignment
OVERNIGHT, OVERNIGHT_DB = math.radians(0.2), 0.5  # what may have changed by the next start
_SHOWN = np.degrees([1.0, -1.0, 1.0])  # roll right-side-down, pitch nose-up and yaw to the left, as users see angles


@kernel
def _turn_antennas(own: Pose, peer: Pose, mount: Vec3, mount_var: Vec3, peer_var: float) -> None:
    axes = matrix_from_quat(own.attitude)
    own.attitude = multiply(own.attitude, quat_from_rotvec(mount))
    for i in range(3):
        peer.covariance[ATT + i, ATT + i] += peer_var
        for j in range(3):
            for k in range(3):
                own.covariance[ATT + i, ATT + j] += axes[i][k] * mount_var[k] * axes[j][k]


@kernel
def vec(table: Array, row: int) -> Vec3:
    return load(table[row], 0)


class Alignment(Stateful):
    """Panels count from 0 in the order of their numbers. An ideal antenna is one panel."""

    STATE = ("mounts", "mount_vars", "gain_db", "gain_var", "is_learned")

    def __init__(self, settings: BeamSettings, panels: Sequence[int] | None, stored: Mapping[str, Estimate]) -> None:
        self._names = ["antenna_mount_deg"] if panels is None else [f"panel_{n}_mount_deg" for n in panels]
        self.prior_var = settings.mount_sd**2
        self.mounts = np.zeros((len(self._names), 3))  # small turns in the car's axes
        self.mount_vars = np.full_like(self.mounts, self.prior_var)
        self.gain_db, self.gain_var = 0.0, GAIN_SD_DB**2
        self.is_learned = False
        for panel, name in enumerate(self._names):
            values, sds = stored.get(name, ((), ()))
            if len(values) == 3 and all(abs(value) < math.degrees(MOST_MOUNT) for value in values):
                self.mounts[panel], self.is_learned = values / _SHOWN, True
                self.mount_vars[panel] = np.radians(np.minimum(sds, 30.0)) ** 2 + OVERNIGHT**2
        values, sds = stored.get(GAIN, ((), ()))
        if len(values) == 1 and GAIN_BOUNDS_DB[0] <= values[0] <= GAIN_BOUNDS_DB[1] and sds[0] < GAIN_SD_DB:
            self.gain_db, self.gain_var, self.is_learned = values[0], sds[0] ** 2 + OVERNIGHT_DB**2, True

    @property
    def knows_gain(self) -> bool:
        return self.gain_var < (GAIN_SD_DB / 2) ** 2

    def learned(self) -> dict[str, Estimate]:
        if not self.is_learned:
            return {}
        mounts = zip(self._names, self.mounts * _SHOWN, np.degrees(np.sqrt(self.mount_vars)), strict=True)
        estimates: dict[str, Estimate] = {name: (values.tolist(), sds.tolist()) for name, values, sds in mounts}
        return estimates | {GAIN: ([self.gain_db], [math.sqrt(self.gain_var)])}

    def learn_mount(self, panel: int, mount: Vec3, variances: Vec3, replace: bool) -> None:
        """Several links may teach one panel. The surest is kept, unless this one must `replace` it."""
        x, y, z = (variance + UNMODELLED**2 for variance in variances)
        if (replace or x + y + z < 1.05 * sum(vec(self.mount_vars, panel))) and math.hypot(*mount) < MOST_MOUNT:
            self.mounts[panel], self.mount_vars[panel], self.is_learned = mount, (x, y, z), True

    def knock(self, panel: int, mount: Vec3, variances: Vec3) -> None:
        """One panel has been found turned. The others may have turned with it."""
        turned_var = np.minimum((mount - self.mounts[panel]) ** 2 / 2, KNOCKED_SD**2)
        self.mount_vars[:] = np.maximum(self.mount_vars, turned_var)
        self.learn_mount(panel, mount, variances, replace=True)

    def learn_gain(self, gain_db: float, variance: float) -> None:
        share = self.gain_var / (self.gain_var + variance)
        self.gain_db += share * (min(max(gain_db, GAIN_BOUNDS_DB[0]), GAIN_BOUNDS_DB[1]) - self.gain_db)
        self.gain_var, self.is_learned = max(self.gain_var * (1 - share), LEAST_GAIN_SD_DB**2), True

    def as_antennas(self, own: Pose, peer: Pose, panel: int, turned: bool) -> tuple[Pose, Pose]:
        """The two poses with the antennas' errors in their attitudes. The peer's is taken to be mounted as ours was."""
        own, peer = own.copy(), peer.copy()
        mount = vec(self.mounts, panel) if turned else (0.0, 0.0, 0.0)
        _turn_antennas(own, peer, mount, vec(self.mount_vars, panel), self.prior_var)
        return own, peer
