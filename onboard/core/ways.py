"""How fixes move over the ground. Level vectors are complex numbers, east + i north."""

import cmath
import math

from onboard.core.samples import Fix
from onboard.geometry.earth import EQUATOR_M


def way_between(a: Fix, b: Fix) -> complex:
    """In metres, for fixes that are close."""
    return EQUATOR_M * complex(math.remainder(b.lon - a.lon, math.tau) * math.cos(a.lat), b.lat - a.lat)


def stated_velocity(fix: Fix) -> complex:
    """NaN unless it has a speed and a course."""
    if fix.speed_m_s is None or fix.course is None:
        return complex(math.nan)
    return cmath.rect(fix.speed_m_s, math.pi / 2 - fix.course)
