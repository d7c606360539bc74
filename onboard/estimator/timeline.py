"""The filter at two instants, so that a late fix is fused at the instant it was measured.

The head is at the newest IMU sample. The anchor trails it, at the newest fix, with the log of rows between them.
A fix moves the anchor up to its own instant and is fused there; the head is then made again from the anchor.
"""

import math

import numpy as np

from onboard.core.state import Stateful
from onboard.estimator import layout as at
from onboard.estimator.model import slow_dynamics
from onboard.estimator.strapdown import age
from onboard.estimator.vehicle import step_through
from onboard.jit import Array, kernel

HORIZON_S = 2.2  # a fix 1 s late, on a clock 1 s off


@kernel
def _move_anchor(x: Array, P: Array, dynamics: Array, log: Array, count: int, until: float) -> int:
    """Returns the rows left. Row 0 of the log is always the anchor's own."""
    passed = step_through(x, P, dynamics, log[1:count], until)
    age(x, P, dynamics)
    for i in range(count - passed):
        for j in range(at.ROW):
            log[i, j] = log[i + passed, j]
    return count - passed


class Timeline(Stateful):
    STATE = ("x", "P", "anchor_x", "anchor_P", "log", "count")

    def __init__(self) -> None:
        self.x, self.P = np.zeros(at.NOMINAL), np.zeros((at.STATES, at.STATES))
        self.anchor_x, self.anchor_P = self.x.copy(), self.P.copy()
        self.log = np.zeros((64, at.ROW))
        self.count = 1
        self.dynamics = slow_dynamics()

    def begin(self, x: Array, P: Array) -> None:
        """Start from the newest row."""
        self.anchor_x, self.anchor_P = x, P
        self.forget()
        self.remake_head()

    def forget(self) -> None:
        """Keep the newest row alone."""
        self.log[0], self.count = self.log[self.count - 1], 1

    def make_room(self) -> None:
        """For another row: let the anchor catch up to the horizon, and failing that, grow."""
        self.move_anchor(self.x.item(at.STAMP) - HORIZON_S)
        if self.count > 0.8 * len(self.log):
            self.log = np.concatenate([self.log, np.zeros_like(self.log)])

    def move_anchor(self, stamp: float) -> None:
        self.count = _move_anchor(self.anchor_x, self.anchor_P, self.dynamics, self.log, self.count, stamp)

    def remake_head(self) -> None:
        self.x[:], self.P[:] = self.anchor_x, self.anchor_P
        step_through(self.x, self.P, self.dynamics, self.log[1 : self.count], math.inf)

    def shift(self, by_s: float) -> None:
        """Restamp the past as the clock would now stamp it."""
        self.log[: self.count, at.ROW_STAMP] += by_s
        for x in (self.x, self.anchor_x):
            x[[at.STAMP, at.AGED]] += by_s
            x[at.OFFSET] -= by_s
