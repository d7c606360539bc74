"""A car's state and covariance at one instant, laid out flat so that compiled code takes it as one argument.

Vectors are in Earth-fixed axes. The covariance is 9×9, row by row, over position, velocity and attitude errors,
each being truth minus estimate; the attitude error θ is the small turn with true = exp(θ) · earth_from_body.
"""

import math

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from onboard.core.state import storable
from onboard.geometry.earth import earth_from_geodetic, geodetic_from_earth, local_from_earth, quat_earth_from_local
from onboard.geometry.rotation import (
    angles_from_matrix,
    load_quat,
    matrix_from_quat,
    multiply,
    quat_from_angles,
    store_quat,
)
from onboard.geometry.vector import Vec3, add, apply, load, norm, product, scale, store, sub
from onboard.jit import Array, kernel

TIME = 0
POSITION = 1  # of the IMU
VELOCITY = 4
ATTITUDE = 7  # quaternion earth_from_body, of the car
ACCELERATION = 11  # smoothed and without gravity, for prediction
RATE = 14  # smoothed angular rate, for prediction
GNSS_SD = 17  # horizontal (per axis) and vertical sigma of the wandering GNSS error, which neighbours may share
FLAGS = 19
RESETS = 20  # how often the estimate has jumped, modulo 256
COVARIANCE = 21
SIZE = COVARIANCE + 81

HEADING_KNOWN = 1  # without it the heading is a guess, with a sigma to match
ELLIPSOIDAL = 2  # without it the height's datum is unknown
FIXED = 4  # a roadside unit: it never moves, and stands on no road

LOCAL_COLUMNS = (
    *("time_s", "lat_deg", "lon_deg", "height_m", "roll_deg", "pitch_deg", "heading_deg"),
    *("sd_east_m", "sd_north_m", "sd_up_m", "sd_roll_deg", "sd_pitch_deg", "sd_heading_deg"),
    *("east_m_s", "north_m_s", "up_m_s", "corr_east_north", "heading_known", "resets"),
)


@kernel
def covariance_along(pose: Array, block_a: int, a: Vec3, block_b: int, b: Vec3) -> float:
    """aᵀ C b, where a block is 0 for position, 3 for velocity and 6 for attitude."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            total += a[i] * pose[COVARIANCE + 9 * (block_a + i) + block_b + j] * b[j]
    return total


@kernel
def ground_distance_m(a: Array, b: Array) -> float:
    """Between two poses, leaving out their heights, which may be unknown or on different datums."""
    here, there = load(a, POSITION), load(b, POSITION)
    return norm(sub(here, scale(there, norm(here) / norm(there))))


@kernel
def _sd_along(pose: Array, block: int, direction: Vec3) -> float:
    return math.sqrt(max(covariance_along(pose, block, direction, block, direction), 0.0))


@kernel
def to_local(pose: Array, row: Array) -> None:
    """Fill `row` with LOCAL_COLUMNS."""
    lat, lon, height_m = geodetic_from_earth(load(pose, POSITION))
    axes = local_from_earth(lat, lon)
    east, north, up = axes
    roll, pitch, heading = angles_from_matrix(product(axes, matrix_from_quat(load_quat(pose, ATTITUDE))))
    ahead = add(scale(east, math.sin(heading)), scale(north, math.cos(heading)))
    right = add(scale(east, math.cos(heading)), scale(north, -math.sin(heading)))
    degrees = 180 / math.pi
    row[0] = pose[TIME]
    store(row, 1, (lat * degrees, lon * degrees, height_m))
    store(row, 4, scale((roll, pitch, heading), degrees))
    store(row, 7, (_sd_along(pose, 0, east), _sd_along(pose, 0, north), _sd_along(pose, 0, up)))
    row[10] = _sd_along(pose, 6, ahead) / math.cos(pitch) * degrees
    row[11] = _sd_along(pose, 6, right) * degrees
    row[12] = _sd_along(pose, 6, add(scale(ahead, math.tan(pitch)), scale(up, -1.0))) * degrees
    store(row, 13, apply(axes, load(pose, VELOCITY)))
    row[16] = covariance_along(pose, 0, east, 0, north) / max(row[7] * row[8], 1e-300)
    row[17] = int(pose[FLAGS]) & HEADING_KNOWN
    row[18] = pose[RESETS]


@storable
class Pose(msgspec.Struct, frozen=True, eq=False, gc=False):
    """The position of the IMU and the attitude of the car. Treat `data` as read-only."""

    data: Array

    @classmethod
    def from_local(
        cls,
        time_s: float,
        geodetic: Vec3,
        angles: Vec3 = (0.0, 0.0, 0.0),
        *,
        velocity_local: Vec3 = (0.0, 0.0, 0.0),
        covariance_local: ArrayLike = 0.0,
        flags: int = HEADING_KNOWN | ELLIPSOIDAL,
    ) -> "Pose":
        """From latitude, longitude and height; roll, pitch and heading; and a 9×9 covariance in east, north, up."""
        lat, lon, height_m = map(float, geodetic)
        earth_from_local = np.array(local_from_earth(lat, lon)).T
        blocks = np.kron(np.eye(3), earth_from_local)
        data = np.zeros(SIZE)
        data[TIME], data[FLAGS] = time_s, flags
        store(data, POSITION, earth_from_geodetic(lat, lon, height_m))
        data[VELOCITY : VELOCITY + 3] = earth_from_local @ velocity_local
        store_quat(data, ATTITUDE, multiply(quat_earth_from_local(lat, lon), quat_from_angles(*map(float, angles))))
        data[COVARIANCE:] = (blocks @ np.broadcast_to(covariance_local, (9, 9)) @ blocks.T).ravel()
        return cls(data)

    @property
    def time_s(self) -> float:
        return self.data.item(TIME)

    @property
    def position_earth(self) -> Array:
        return self.data[POSITION : POSITION + 3]

    @property
    def velocity_earth(self) -> Array:
        return self.data[VELOCITY : VELOCITY + 3]

    @property
    def earth_from_body(self) -> Array:
        return np.array(matrix_from_quat(load_quat(self.data, ATTITUDE)))

    @property
    def covariance(self) -> Array:
        return self.data[COVARIANCE:].reshape(9, 9)

    @property
    def flags(self) -> int:
        return int(self.data.item(FLAGS))

    @property
    def resets(self) -> int:
        return int(self.data.item(RESETS))

    def local(self) -> dict[str, float]:
        """The pose as a row of pose.csv."""
        row = np.empty(len(LOCAL_COLUMNS))
        to_local(self.data, row)
        return dict(zip(LOCAL_COLUMNS, row.tolist(), strict=True))
