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
        self._links = len(gains) // 2
        if self._links > MOST_LINKS:
            raise ValueError(f"{self._links} links are too many for an exact search")
        self._sets = sets = np.arange(1 << self._links)
        members = (sets[:, None] >> np.arange(self._links) & 1).astype(bool)
        self._sizes, together_mw = members.sum(axis=1), np.zeros(len(sets))
        for size in range(1, self._links + 1):
            these = sets[self._sizes == size]
            ends = np.nonzero(members[these].repeat(2, axis=1))[1].reshape(len(these), 2 * size)
            powers = least_powers(gains[ends[:, :, None], ends[:, None, :]], threshold)
            together_mw[these] = np.where(powers <= most_mw[ends], powers, np.inf).sum(axis=1)
        self.total_mw = together_mw  # the least for each set of links, on the best channels; infinite if none will do
        self._on_channel = [sets]  # for each channel and set: those of its links that go there, if it is the last
        for _ in range(1, channels):
            self._add_channel(together_mw)

    @property
    def best(self) -> int:
        """The largest set that can be served, and of those the cheapest."""
        return int(np.lexsort((self.total_mw, -self._sizes * np.isfinite(self.total_mw)))[0])

    def channels_of(self, links: int) -> list[int | None]:
        """The best channel for each link of a set that can be served. None for the others."""
        channels: list[int | None] = [None] * self._links
        for channel in reversed(range(len(self._on_channel))):
            here = int(self._on_channel[channel][links])
            channels = [channel if here >> k & 1 else before for k, before in enumerate(channels)]
            links ^= here
        return channels

    def _add_channel(self, together_mw: Array) -> None:
        total_mw, on_channel = self.total_mw.copy(), np.zeros_like(self._sets)
        for here in np.flatnonzero(np.isfinite(together_mw)):
            others = self._sets[self._sets & here == 0]
            tried_mw = self.total_mw[others] + together_mw[here]
            better = tried_mw < total_mw[others | here]
            total_mw[others[better] | here], on_channel[others[better] | here] = tried_mw[better], here
        self.total_mw = total_mw
        self._on_channel.append(on_channel)
