"""A synthetic video: figures walk across a yard, one after another."""

import itertools
import math
import random
from collections.abc import Iterator

import cv2
import numpy as np
from cv2.typing import MatLike

WIDTH, HEIGHT = 640, 360
# A figure crosses in the first part of its turn, and the yard is then empty.
TURN_S, CROSSING_S = 12.0, 10.0
_STEPS_PER_S = 1.6
_Colour = tuple[int, ...]


def drawn_pictures(seed: int, interval_s: float) -> Iterator[MatLike]:
    yard = _yard(seed)
    for seq in itertools.count():
        # The first figure is already in view.
        turn, time_s = divmod(seq * interval_s + 2, TURN_S)
        picture = yard.copy()
        if time_s < CROSSING_S:
            _draw_figure(picture, random.Random(f"{seed}/{turn}"), time_s)
        yield picture


def _yard(seed: int) -> MatLike:
    """It has grain, so that its JPEG is as large as a camera's."""
    yard = np.empty((HEIGHT, WIDTH, 3))
    yard[:] = (215, 205, 195)
    yard[HEIGHT * 2 // 3 :] = (150, 170, 165)
    grain = np.random.default_rng(abs(seed)).normal(0, 4, (HEIGHT, WIDTH, 1))
    return (yard + grain).astype(np.uint8)


def _draw_figure(picture: MatLike, chance: random.Random, time_s: float) -> None:
    tall, way = chance.uniform(220, 270), chance.choice((-1, 1))
    coat, trousers = (tuple(chance.randint(20, most) for _ in range(3)) for most in (110, 60))
    x, feet = WIDTH / 2 + way * (time_s / CROSSING_S - 0.5) * (WIDTH + tall / 3), HEIGHT - 35
    swing = 0.05 * math.sin(math.pi * _STEPS_PER_S * time_s)

    def at(across: float, up: float) -> tuple[int, int]:
        return round(x + across * tall), round(feet - up * tall)

    def limb(colour: _Colour, thick: float, *joints: tuple[float, float]) -> None:
        points = np.array([at(*joint) for joint in joints], np.int32)
        cv2.polylines(picture, [points], False, colour, round(thick * tall), cv2.LINE_AA)

    for side in (-1, 1):
        hip, foot = 0.045 * side, (0.06 + abs(swing)) * side
        limb(trousers, 0.08, (hip, 0.5), ((hip + foot) / 2, 0.27), (foot, 0.04))
        limb(coat, 0.055, (0.1 * side, 0.79), (0.135 * side, 0.63), (0.13 * side + swing / 2, 0.48))
    trunk = [at(-0.11, 0.82), at(0, 0.85), at(0.11, 0.82), at(0.09, 0.48), at(-0.09, 0.48)]
    cv2.fillConvexPoly(picture, np.array(trunk, np.int32), coat, cv2.LINE_AA)
    for up, high, colour in ((0.935, 0.065, (30, 35, 45)), (0.905, 0.06, (95, 125, 170))):
        size = round(0.048 * tall), round(high * tall)
        cv2.ellipse(picture, at(0, up), size, 0, 0, 360, colour, cv2.FILLED, cv2.LINE_AA)
