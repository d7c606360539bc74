"""What a central planner could do with given beams, knowing every coupling: the most links, then the least power.

Transmission i is served when g[i, i] p[i] ≥ threshold (1 + Σ g[i, j] p[j]), summed over the others on its channel.
Equality for all is a linear system. If its solution is positive, no powers that serve them all are lower at any place,
and if not, no powers serve them all (Foschini and Miljanic, 1993). A set of links is a bit mask.
"""

import numpy as np

from onboard.scoring.geodesy import Array

MOST_LINKS = 14  # Every set of them is tried.


def least_powers(gains: Array, threshold: float) -> Array:
    """That serve all transmissions together, or infinite. `gains` is a matrix as in `Couplings`, or a stack of them."""
    own = np.einsum("...ii->...i", gains)
    system = np.eye(own.shape[-1]) * (1 + threshold) - threshold * gains / own[..., None]
    with np.errstate(all="ignore"):
        solvable = np.abs(np.linalg.det(system)) > 0
        system[~solvable] = -np.eye(own.shape[-1])
        powers = np.linalg.solve(system, threshold / own[..., None])[..., 0]
    return np.where((powers > 0).all(axis=-1, keepdims=True), powers, np.inf)


class Optimum:
    """Link k is the transmissions 2k and 2k + 1, and is served only if both are."""

    def __init__(self, gains: Array, threshold: float, most_mw: Array, channels: int = 1) -> None:
        links = len(gains) // 2
        if links > MOST_LINKS:
            raise ValueError(f"{links} links are too many for an exact search")
        sets = np.arange(1 << links)
        members = (sets[:, None] >> np.arange(links) & 1).astype(bool)
        sizes, together_mw = members.sum(axis=1), np.zeros(len(sets))
        for size in range(1, links + 1):
            these = sets[sizes == size]
            ends = np.nonzero(members[these].repeat(2, axis=1))[1].reshape(len(these), 2 * size)
            powers = least_powers(gains[ends[:, :, None], ends[:, None, :]], threshold)
            together_mw[these] = np.where(powers <= most_mw[ends], powers, np.inf).sum(axis=1)
        self.total_mw = together_mw  # the least for each set of links, on the best channels; infinite if none will do
        for _ in range(1, channels):
            on_fewer_mw, self.total_mw = self.total_mw, self.total_mw.copy()
            for here in np.flatnonzero(np.isfinite(together_mw)):  # the links on one more channel
                others = sets[sets & here == 0]
                self.total_mw[others | here] = np.minimum(
                    self.total_mw[others | here], on_fewer_mw[others] + together_mw[here]
                )
        # The largest set that can be served, and of those the cheapest.
        self.best = int(np.lexsort((self.total_mw, -sizes * np.isfinite(self.total_mw)))[0])
