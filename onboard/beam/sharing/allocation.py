"""Which links fit on the channel together, and at what powers.

A link that holds sends its need times the noise rise at its far end: p = u (1 + e C p), in milliwatts. Each node solves
that for all the links that it has heard of, admitting them in their order of right of way. That is Gauss-Jordan
elimination, where each pivot shows how much of a link's own power would come back to it through the others' answers.
"""

import numpy as np

from onboard.support.jit import Array, kernel
from onboard.support.record import Record

MOST_LOOP_GAIN = 0.75  # at 1 the powers would race for ever; near it they swing with every error
ENTRY = 1.6  # a link must fit with this much to spare before it takes more than it has, so that it does not flicker
# A spare link's cost to one that is shorter by over this factor falls with this power of their ranges, down to this.
ALIKE, DEFERENCE, LEAST_COST = 1.4, 10, 0.5
LEAST_SHARE = 1e-6


class Claim(Record):
    """One end of a link, in milliwatts."""

    need: float  # against noise alone; or its whole power, if it is `fixed` or `spare`
    extra: float  # that the radio sends beyond that, as it can go no lower
    lesser: float  # the share of that with which it would try again, or 0
    had: float  # the share that it has now
    most: float
    excess: float
    fixed: bool
    spare: bool
    range_m: float
    cost: float  # the share by which spare links together may raise the power of one that holds, for its sake
    share: float  # out: of the need, which it is admitted with. 0 if it must give way
    power: float  # out: what it then sends


@kernel
def _fits(T: Array, powers: Array, claims: Array, k: int, share: float) -> bool:
    claim = Claim(claims[k])
    share *= ENTRY if share > claim.had else 1.0
    if not share * T[k, k] < MOST_LOOP_GAIN:
        return False
    power = (claim.extra + share * powers[k]) / (1 - share * T[k, k])
    return bool(power <= min(claim.most, _room(T, powers, claims, k)))


@kernel
def _room(T: Array, powers: Array, claims: Array, k: int) -> float:
    """The most that k may send before a link that holds would pass its limit."""
    claim, room = Claim(claims[k]), np.inf
    for i in range(len(claims)):
        other = Claim(claims[i])
        if other.share and not (other.fixed or other.spare) and T[i, k] > 0:
            most = other.most
            if claim.spare:
                cost = claim.cost * min(ALIKE * other.range_m / claim.range_m, 1.0) ** DEFERENCE
                most = min(most, other.power * (1 + max(cost, LEAST_COST)))
            room = min(room, max(most - powers[i], 0.0) / T[i, k])
    return room


@kernel
def _send(T: Array, powers: Array, k: int, power: float) -> None:
    for i in range(len(powers)):
        powers[i] += T[i, k] * power
    powers[k] = power


@kernel
def _admit(T: Array, powers: Array, claims: Array, k: int) -> bool:
    claim = Claim(claims[k])
    if claim.fixed:
        return True
    share = 1.0
    if not _fits(T, powers, claims, k, share):
        share = claim.lesser
        if not (share and _fits(T, powers, claims, k, share)):
            return False
    claim.share, answer = share, share / (1 - share * T[k, k])
    _send(T, powers, k, answer * (claim.extra / share + powers[k]))
    for j in range(k + 1, len(powers)):
        T[k, j] *= answer
    for i in range(len(powers)):
        felt = T[i, k]
        if i != k and felt > 0:
            for j in range(k + 1, len(powers)):
                T[i, j] += felt * T[k, j]
    return True


@kernel
def allocate(coupling: Array, claims: Array) -> None:
    """Fill in the claims, which come in pairs and in their order: those with a `spare` end last."""
    count = len(claims)
    # Once the links before k are in, a milliwatt from k raises the power that i sends, or would need, by T[i, k].
    T, powers = np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        claim = Claim(claims[i])
        claim.share, powers[i] = 0.0, claim.need
        for j in range(0 if claim.fixed or claim.spare else count):
            T[i, j] = claim.need * coupling[i, j] * (max(claim.excess, 1.0) if Claim(claims[j]).spare else claim.excess)
    for k in range(count):
        if Claim(claims[k]).fixed:
            Claim(claims[k]).share = 1.0
            _send(T, powers, k, powers[k])
    for k in range(0, count, 2):
        if Claim(claims[k]).spare or Claim(claims[k + 1]).spare:
            break
        before, powers_before = T.copy(), powers.copy()
        if not (_admit(T, powers, claims, k) and _admit(T, powers, claims, k + 1)):  # A link needs both directions.
            T, powers = before, powers_before
            for end in (k, k + 1):
                Claim(claims[end]).share = 1.0 * Claim(claims[end]).fixed
    for k in range(count):
        claim = Claim(claims[k])
        claim.power = powers[k] if claim.share else 0.0
    for k in range(0, count, 2):
        for end in (k, k + 1):
            claim = Claim(claims[end])
            if claim.spare:
                claim.share = min(max(_room(T, powers, claims, end) / 2 / claim.need, LEAST_SHARE), 1.0)
        for end in (k, k + 1):
            claim = Claim(claims[end])
            if claim.spare:
                _send(T, powers, end, claim.share * claim.need)
    for k in range(count):
        claim = Claim(claims[k])
        claim.power = powers[k] if claim.share else 0.0
