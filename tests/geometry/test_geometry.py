import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from onboard.geometry import earth, rotation, vector

latitudes = st.floats(-math.pi / 2, math.pi / 2)
longitudes = st.floats(-math.pi, math.pi)
turns = st.tuples(*[st.floats(-1.8, 1.8)] * 3)


@pytest.mark.parametrize(
    ("lat_deg", "lon_deg", "height_m", "expected"),
    [
        (0, 0, 0, (6378137, 0, 0)),
        (0, 90, 100, (0, 6378237, 0)),
        (90, 0, 0, (0, 0, 6356752.3142)),  # WGS-84's semi-minor axis
        (45, 180, 0, (-4517590.8788, 0, 4487348.4089)),
    ],
)
def test_known_places(lat_deg, lon_deg, height_m, expected):
    position = earth.earth_from_geodetic(math.radians(lat_deg), math.radians(lon_deg), float(height_m))
    assert position == pytest.approx(expected, abs=1e-3)


@given(latitudes, longitudes, st.floats(-500, 20000))
def test_geodetic_round_trip_anywhere(lat, lon, height_m):
    position = earth.earth_from_geodetic(lat, lon, height_m)
    back = earth.geodetic_from_earth(position)
    assert back[2] == pytest.approx(height_m, abs=1e-4)
    assert math.dist(earth.earth_from_geodetic(*back), position) < 1e-4


@given(st.floats(-1.5, 1.5), longitudes)
def test_local_axes_point_where_the_coordinates_grow(lat, lon):
    here = np.array(earth.earth_from_geodetic(lat, lon, 0.0))
    moves = [
        earth.earth_from_geodetic(*place) - here
        for place in [(lat, lon + 1e-6, 0.0), (lat + 1e-6, lon, 0.0), (lat, lon, 1.0)]
    ]
    expected = [move / np.linalg.norm(move) for move in moves]
    np.testing.assert_allclose(earth.local_from_earth(lat, lon), expected, atol=1e-5)
    np.testing.assert_allclose(
        np.transpose(rotation.matrix_from_quat(earth.quat_earth_from_local(lat, lon))), expected, atol=1e-5
    )


def test_gravity_is_the_standards_at_equator_and_pole():
    assert earth.gravity(0.0, 0.0) == pytest.approx(9.7803253359)
    assert earth.gravity(math.pi / 2, 0.0) == pytest.approx(9.8321849378)


@given(turns, turns)
def test_quaternions_agree_with_scipy(a, b):
    q = rotation.multiply(rotation.quat_from_rotvec(a), rotation.quat_from_rotvec(b))
    expected = Rotation.from_rotvec(a) * Rotation.from_rotvec(b)
    np.testing.assert_allclose(rotation.matrix_from_quat(q), expected.as_matrix(), atol=1e-12)
    for same in (q, tuple(-part for part in q)):
        assert (Rotation.from_rotvec(rotation.rotvec_from_quat(same)) * expected.inv()).magnitude() < 1e-9


def test_the_signs_of_the_cars_angles():
    def axes(roll, pitch, heading):
        return vector.transpose(rotation.matrix_from_quat(rotation.quat_from_angles(roll, pitch, heading)))

    assert axes(0.0, 0.0, math.pi / 2)[0] == pytest.approx((1, 0, 0))  # heading 90: the nose points east
    assert axes(0.0, 0.1, 0.0)[0] == pytest.approx((0, math.cos(0.1), math.sin(0.1)))  # the nose rises
    assert axes(0.1, 0.0, 0.0)[1] == pytest.approx((-math.cos(0.1), 0, math.sin(0.1)))  # the left side rises


@given(st.floats(-3, 3), st.floats(-1.5, 1.5), st.floats(0.01, 6.27))
def test_angles_round_trip(roll, pitch, heading):
    matrix = rotation.matrix_from_quat(rotation.quat_from_angles(roll, pitch, heading))
    assert rotation.angles_from_matrix(matrix) == pytest.approx((roll, pitch, heading), abs=1e-9)
