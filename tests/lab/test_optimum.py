"""The central optimum, against sums by hand and a linear program for every assignment of channels."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

from onboard.beam.settings import BeamSettings
from onboard.lab.study.optimum import Optimum, least_powers
from onboard.lab.study.page import page
from onboard.lab.study.sharing import Case, compared, run_case, sharing_section
from onboard.sim.radio.couplings import Couplings
from onboard.sim.routes import Route


def test_the_least_powers_solve_the_linear_system_or_there_are_none():
    """10 p = 2 (1 + q) and 20 q = 2 (1 + 4 p) give p = 0.22 / 0.92 and q = 0.18 / 0.92."""
    assert least_powers(np.array([[10.0, 1], [4, 20]]), 2) == pytest.approx([0.22 / 0.92, 0.18 / 0.92])
    for crosstalk in (5.0, 6.0):  # At 5 the system is singular.
        assert (least_powers(np.array([[10, crosstalk], [crosstalk, 10]]), 2) == math.inf).all()


def programmed_mw(gains, links, most_mw):
    if not (ends := [2 * link + end for link in links for end in (0, 1)]):
        return 0.0
    some = gains[np.ix_(ends, ends)]
    found = linprog(np.ones(len(ends)), 2 * some - 3 * np.diag(some.diagonal()), [-2] * len(ends), bounds=(0, most_mw))
    return found.fun if found.success else math.inf


@pytest.mark.parametrize(("seed", "channels"), [(0, 1), (1, 1), (2, 2), (3, 2), (4, 3)])
def test_the_search_finds_what_trying_every_assignment_does(seed, channels):
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-1.5, 0.3, (10, 10)) * np.kron(1 - np.eye(5), np.ones((2, 2)))
    gains += np.diag(10 ** rng.uniform(0, 1, 10))
    cost_mw = {s: programmed_mw(gains, s, 3.0) for n in range(6) for s in itertools.combinations(range(5), n)}

    def total_mw(assigned):
        return sum(cost_mw[tuple(k for k in range(5) if assigned[k] == channel)] for channel in range(channels))

    tried = [each for each in itertools.product([None, *range(channels)], repeat=5) if total_mw(each) < math.inf]
    best = min(tried, key=lambda each: (each.count(None), total_mw(each)))
    optimum = Optimum(gains, 2.0, np.full(10, 3.0), channels)
    assert [optimum.best >> k & 1 for k in range(5)] == [channel is not None for channel in best]
    assert optimum.total_mw[optimum.best] == pytest.approx(total_mw(best))
    assert channels > 1 or None in best


@pytest.mark.parametrize(("channels", "most_served"), [((), 1), ((3, 4), 2)])
def test_an_instant_sets_our_links_beside_the_optimums(channels, most_served):
    """Two links drown each other on one channel. Ours sends 10 mW on the weaker, which would need 1 mW each way."""
    gains = np.diag([1.0, 1, 2, 2]) + 3 * np.kron(1 - np.eye(2), np.eye(2))
    truth = Couplings(gains, np.array([10, 10, 0, 0.0]), np.ones(4), np.full(4, 3.0), np.array([1, 0, 0, 0], bool))
    instant = compared(0.0, truth, BeamSettings(snr_min_db=0.0, channels=channels))
    assert (instant.links, instant.served, instant.claimed, instant.most_served) == (2, 1, 0, most_served)
    assert (instant.our_mw, instant.least_mw, instant.optimum_mw) == pytest.approx((20, 2, 3 if channels else 1))
    (row,) = sharing_section([Case("pair", Route.LAP, 2, "rtk", "none")], [[instant]]).rows
    assert (row["our_power_dbm"], row["least_for_our_links_dbm"]) == pytest.approx((10, 0))


def test_the_pipeline_never_beats_the_optimum():
    case = Case("three", Route.LAP, 3, "rtk", "none", perfect_radio=True)
    instants = run_case(case, 0, 23.0)
    assert len(instants) == 8 and all(each.served == each.most_served == each.links == 2 for each in instants)
    assert all(each.alone_mw < each.least_mw < each.our_mw for each in instants)
    assert "<td>three</td>" in page("", [sharing_section([case], [instants])], "")
