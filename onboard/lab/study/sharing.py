"""Our distributed control of power and channels, beside the central optimum for the very same beams."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from onboard.beam.settings import BeamSettings
from onboard.lab.drives import simulated
from onboard.lab.loop import cars_of, radio_between
from onboard.lab.study.optimum import Optimum
from onboard.lab.study.page import Plot, Row, Section, chart, line
from onboard.lab.traffic import told_settings
from onboard.replay.convoy import run_convoy
from onboard.scoring.tracks import scoring_start_s
from onboard.sim.radio.couplings import Couplings, couplings
from onboard.sim.radio.model import RadioModel
from onboard.sim.routes import TRAFFIC_ROUTES, Route
from onboard.sim.variety import Fleet

DURATION_S, EVERY_S, GAP_S = 45.0, 0.25, 1.5
NARROWEST_DEG = 6.0
LINKS = 3  # of each node in traffic, so that eight nodes have few enough for an exact search


class Case(msgspec.Struct, frozen=True):
    name: str
    route: Route
    cars: int
    sensors: str
    feedback: str
    channels: int = 1
    perfect_radio: bool = False


CASES = (
    Case("5 on the lap, RTK, no feedback", Route.LAP, 5, "rtk", "none", perfect_radio=True),
    Case("5 in the town, probes", Route.TOWN, 5, "consumer", "probes"),
    Case("7 and a mast, no feedback", Route.JUNCTION, 7, "consumer", "none"),
    Case("7 and a mast, no feedback, 2 channels", Route.JUNCTION, 7, "consumer", "none", 2),
    Case("7 and a mast, probes", Route.JUNCTION, 7, "consumer", "probes"),
)


class Instant(msgspec.Struct, frozen=True):
    """Counts are of links, and powers are summed over their two directions."""

    time_s: float
    links: int  # that both ends keep
    served: int  # by us: up in both directions
    claimed: int  # of those, the ones at which neither end warns
    most_served: int
    our_mw: float  # on the links that we serve
    least_mw: float  # that would serve those same links
    alone_mw: float  # that they would need with no interference
    optimum_mw: float  # on the optimum's own links


def compared(time_s: float, truth: Couplings, settings: BeamSettings) -> Instant:
    threshold = 10 ** (settings.snr_min_db / 10)
    most_mw = np.minimum(10 ** (settings.max_power_dbm / 10), 10 ** (settings.eirp_limit_dbm / 10) / truth.peak_gain)
    optimum = Optimum(truth.gains, threshold, most_mw, max(len(set(settings.channels)), 1))
    served = (truth.levels() >= threshold).reshape(-1, 2).all(axis=1)
    ours, ends, best = sum(1 << int(k) for k in np.flatnonzero(served)), served.repeat(2), optimum.best
    claimed = served & truth.claimed.reshape(-1, 2).all(axis=1)
    alone_mw = threshold / truth.gains.diagonal()[ends]
    powers_mw = truth.power_mw[ends].sum(), optimum.total_mw[ours], alone_mw.sum(), optimum.total_mw[best]
    return Instant(time_s, served.size, ours.bit_count(), int(claimed.sum()), best.bit_count(), *map(float, powers_mw))


def run_case(case: Case, seed: int, duration_s: float = DURATION_S) -> list[Instant]:
    """In a convoy each car links to the one before and the one behind."""
    model = RadioModel(seed=seed).perfect() if case.perfect_radio else RadioModel(seed=seed)
    scenario = Fleet(case.route, case.cars, case.sensors, GAP_S, duration_s).scenario(seed)
    convoy = case.route not in TRAFFIC_ROUTES
    settings = [*told_settings(model, case.feedback), f"beam.min_width_deg={NARROWEST_DEG}", f"beam.max_links={LINKS}"]
    settings += [f"beam.channels={list(range(case.channels))}"] * (case.channels > 1)
    drives = simulated(replace(scenario, parked_s=0.0) if convoy else scenario, settings)
    names = [drive.setup.settings.node.name for drive in drives]
    for place, drive in enumerate(drives if convoy else ()):
        peers = tuple(name for k, name in enumerate(names) if abs(k - place) == 1)
        drives[place] = replace(drive, setup=drive.setup.changed("beam", peers=peers))
    radio, cars = radio_between(drives, model, judging=False), dict(zip(names, cars_of(drives), strict=True))
    due_s, instants = max(scoring_start_s(drive.truth) for drive in drives), []
    for name, _ in run_convoy(list(cars.values()), radio=radio):
        if due_s <= (time_s := cars[name].now_s) < radio.start_s + duration_s - 1:
            truth, due_s = couplings(radio.world, time_s), due_s + EVERY_S
            instants.append(compared(time_s - radio.start_s, truth, drives[0].setup.settings.beam))
    return instants


def sharing_section(cases: Sequence[Case], results: Sequence[Sequence[Instant]]) -> Section:
    text = (
        f"The cars and the radio are simulated, with beams of {NARROWEST_DEG:g} deg or more. Every {EVERY_S:g} s a "
        "central planner is given the links that both ends keep, our beams, and the true coupling of every sender into "
        "every receiver. It serves the most links that any powers and channels can, by an exact search, with the least "
        "power. It needs no margin, as it knows the truth, where we must allow for pointing error and shadowing. "
        "A link is served when it is up in both directions, and claimed when neither end warns as well. "
        "Counts are means over the instants. Power is the true mean for one sender."
    )
    charts = [plot for case, instants in zip(cases, results, strict=True) for plot in _charts(case.name, instants)]
    rows = [_row(case.name, instants) for case, instants in zip(cases, results, strict=True)]
    return Section("sharing", "Links that share the air, beside the central optimum", text, charts, rows)


def _row(name: str, instants: Sequence[Instant]) -> Row:
    def mean(field: str) -> float:
        return float(np.mean([getattr(instant, field) for instant in instants]))

    def power_dbm(field: str, links: str) -> float | str:
        return 10 * math.log10(mean(field) / mean(links) / 2) if mean(links) else "none served"

    return {
        "case": name,
        "links": mean("links"),
        "all_can_be_served_percent": 100 * float(np.mean([each.most_served == each.links for each in instants])),
        "optimum_serves": mean("most_served"),
        "we_serve": mean("served"),
        "we_claim": mean("claimed"),
        "our_power_dbm": power_dbm("our_mw", "served"),
        "least_for_our_links_dbm": power_dbm("least_mw", "served"),
        "with_no_interference_dbm": power_dbm("alone_mw", "served"),
        "least_for_its_links_dbm": power_dbm("optimum_mw", "most_served"),
    }


def _charts(name: str, instants: Sequence[Instant]) -> list[Plot]:
    time_s, links, served, _, most_served, *powers_mw, _ = np.array(list(map(msgspec.structs.astuple, instants))).T
    counts = [line("kept", time_s, links, 4, "dot"), line("optimum", time_s, most_served, 1)]
    counts.append(line("ours", time_s, served, 0, "dash"))
    some, styles = served > 0, (("ours", 0), ("least", 1), ("least with no interference", 4))
    powers = [
        line(label, time_s[some], 10 * np.log10(power_mw[some] / served[some] / 2), colour)
        for (label, colour), power_mw in zip(styles, powers_mw, strict=True)
        if some.any()
    ]
    return [
        chart(f"{name}: links served", "Time (s)", "Links", counts, rangemode="tozero"),
        chart(f"{name}: power on our links", "Time (s)", "True mean power (dBm)", powers),
    ]
