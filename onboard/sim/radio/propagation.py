"""Draws what lies between every two cars, and lays out the `World`."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.random import Generator

from onboard.scoring.geodesy import Array
from onboard.scoring.link import HOLE_S
from onboard.scoring.radio import NEAR_FIELD_M, radio_from_settings
from onboard.sim.noise import markov
from onboard.sim.radio import world as w
from onboard.sim.radio.antennas import Listed
from onboard.sim.radio.model import Obstacle, RadioModel
from onboard.sim.radio.station import Station, Transceiver, dice_for
from onboard.sim.radio.world import World

KNOTS = 50  # of the shadowing, in its distance of decorrelation
MOST_FADING = 8_000_000  # steps of all paths together


def transceivers(stations: Sequence[Station], model: RadioModel, start_s: float) -> list[Transceiver]:
    """Cars that have one codebook share its tables."""
    books: dict[str | None, Listed] = {}
    for text in dict.fromkeys(station.codebook for station in stations):
        if text is not None:
            books[text] = Listed(text, model.side_lobes_db, sum(len(book.cuts) for book in books.values()))
    return [Transceiver(station, books.get(station.codebook), model, start_s) for station in stations]


def lay_out(cars: Sequence[Transceiver], model: RadioModel, start_s: float) -> World:
    books = list(dict.fromkeys(car.listed for car in cars if car.listed))
    listed = dict(zip(books, _spans(book.beams for book in books), strict=True))
    spans = zip(_spans(car.motion for car in cars), _spans(car.panels(start_s) for car in cars), strict=True)
    rows = [
        [*motion, *panels, *(listed[car.listed] if car.listed else (0, 0)), *_radio_of(car)]
        for car, (motion, panels) in zip(cars, spans, strict=True)
    ]
    epochs_s = sorted({-math.inf, *(start_s + knock.at_s for knock in model.knocks)})
    panels = np.array(
        [[[at_s, k, *row] for k, car in enumerate(cars) for row in car.panels(at_s)] for at_s in epochs_s]
    )
    count, rays = panels.shape[1], w.RAYS if model.wall_m else 1
    losses_db = model.wall_m or 0.0, model.wall_loss_db, model.car_loss_db
    numbers = NEAR_FIELD_M, HOLE_S, *losses_db, model.obstacle_edge_s, 10 ** (model.side_lobes_db / 10)
    return World(
        np.array([*numbers, KNOTS / model.shadowing_m]),
        np.array(rows, float),
        np.vstack([car.motion for car in cars]),
        panels,
        np.vstack([np.empty((0, w.BEAM_SIZE)), *(book.beams for book in books)]),
        np.vstack([np.empty((0, 3)), *(book.cuts for book in books)]),
        *_paths(cars, model, start_s),
        commands=np.zeros((len(cars) ** 2, w.COMMAND_SIZE)),
        until_s=np.full(len(cars) ** 2, -math.inf),
        now=np.full((len(cars), w.MOTION_SIZE), math.nan),
        rays=np.full((count, count, rays, w.RAY_SIZE), math.nan),
        arriving=np.zeros((count, rays)),
        heard=np.full(3, math.nan),
    )


def _spans(tables: Iterable[Array]) -> list[tuple[int, int]]:
    """The first row and the end of each, once they are stacked."""
    return list(itertools.pairwise([0, *itertools.accumulate(map(len, tables))]))


def _radio_of(car: Transceiver) -> list[float]:
    """A car's columns from NOISE_MW on. Three ranges fix its loss at 1 m, with each decade and with each metre."""
    range_m, settings = np.array([1.0, 30.0, 1000.0]), car.settings
    terms = np.column_stack([np.ones(3), np.log10(range_m), range_m])
    law = np.linalg.solve(terms, radio_from_settings(settings).loss_db(range_m))
    return [10 ** (car.noise_dbm / 10), *law, math.radians(settings.min_width_deg), settings.gain_sr, not car.roadside]


def _paths(cars: Sequence[Transceiver], model: RadioModel, start_s: float) -> tuple[Array, Array, Array]:
    """The paths, which are the same in both directions, their series and their obstacles."""
    pairs = list(itertools.combinations(sorted(range(len(cars)), key=lambda k: cars[k].name), 2))
    paths, filled, series, obstacles = np.zeros((len(cars), len(cars), w.WALL_SIDE + 1)), 0, [], list[Obstacle]()
    for a, b in pairs:
        first, second = cars[a], cars[b]
        from_s, to_s = max(first.first_s, second.first_s), min(first.last_s, second.last_s)
        shadow_dice, fading_dice, obstacle_dice = dice_for(model, "path", first.name, second.name).spawn(3)
        steps = min(max(math.ceil((to_s - from_s) / w.FADING_STEP_S), 0), MOST_FADING // len(pairs)) + 2
        series.append(model.fading_db * markov(fading_dice, steps, model.fading_s / w.FADING_STEP_S, 1)[:, 0])
        # Gudmundson's shadowing, over the mean of the ways that the two have driven.
        knots = int(KNOTS * (first.motion[-1, w.DRIVEN_M] + second.motion[-1, w.DRIVEN_M]) / 2 / model.shadowing_m) + 3
        series.append(model.shadowing_db * markov(shadow_dice, knots, KNOTS, 1)[:, 0])
        before = len(obstacles)
        obstacles += [*model.obstacles, *_random_obstacles(obstacle_dice, model, from_s - start_s, to_s - start_s)]
        row = filled, filled + steps, from_s, filled + steps, before, len(obstacles)
        gain_db, filled = first.gain_error_db + second.gain_error_db, filled + steps + knots
        # One wall is on the left of one end, and on the right of the other as it looks back.
        paths[a, b], paths[b, a] = (*row, gain_db, -1), (*row, gain_db, 1)
    timed = [(start_s + each.from_s, start_s + each.from_s + each.duration_s, each.depth_db) for each in obstacles]
    return paths, np.concatenate(series), np.array(timed, float).reshape(-1, 3)


def _random_obstacles(dice: Generator, model: RadioModel, from_s: float, to_s: float) -> list[Obstacle]:
    obstacles = []
    while model.obstacles_per_min and (from_s := from_s + dice.exponential(60 / model.obstacles_per_min)) < to_s:
        obstacles.append(Obstacle(float(from_s), model.obstacle_s * dice.uniform(0.5, 1.5), model.obstacle_db))
    return obstacles
