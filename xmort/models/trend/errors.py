"""How far the future may stray from the trend model's point forecast."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.base import RandomStreams
from xmort.models.trend.surface import Surface

C = dict(
    own=1.0,
    gen=0.006,
    lev=2.0,
    walk=1.0,
    slope=1.0,
    phi=0.9,
    rate=0.004,
    noise=1.0,
    tr=1.0,
    span=5,
    hl=15.0,
    top=0.4,
    corr=20.0,
    young=1.0,
    nhl=6.0,
    s0=1.0,
)
_PAST = 30
_BUMPS = 12


def hazard_factors(
    surface: Surface, taper: Floats, step: int, n_draws: int, streams: RandomStreams
) -> Iterator[Floats]:
    trend, passing = _shapes(surface, step)
    shapes = np.concatenate([trend, np.broadcast_to(taper, (len(trend), 1, len(taper)))], axis=1)
    random = streams.generator()
    size = (n_draws, trend.shape[1])
    level, slope = (
        C["lev"] * random.standard_normal(size),
        C["s0"] * C["slope"] * random.standard_normal(size),
    )
    rate = C["rate"] * random.standard_normal((n_draws, 1))
    drift = np.zeros((n_draws, 1))
    for year in count(1):
        shock = random.standard_normal(size)
        slope = C["phi"] * slope + C["slope"] * np.sqrt(1 - C["phi"] ** 2) * shock
        level += slope + C["walk"] * shock
        drift += (1 - C["phi"] ** year) * rate
        if year % step == 0:
            factors = np.exp(np.hstack([level, drift]) @ shapes)
            factors *= np.maximum(1 + random.standard_normal((n_draws, _PAST)) @ passing, 0)
            yield factors


def _shapes(surface: Surface, step: int) -> tuple[Floats, Floats]:
    members, _, n_ages = surface.movement.shape
    own, passing = np.zeros((2, members, _PAST, n_ages))
    for member, usable in enumerate(surface.weights > 0):
        movement, lags = surface.movement[member, usable][::-1], surface.lags[usable][::-1]
        weights = surface.weights[member, usable][::-1]
        span = min(max(round(C["span"] / step), 1), len(lags) // 2)
        rates = ((movement[:-span] - movement[span:]) / (lags[span:] - lags[:-span])[:, None])[
            :_PAST
        ]
        w = (weights[:-span] * weights[span:] * 0.5 ** (lags[:-span] / C["hl"]))[:_PAST]
        w /= w.sum()
        own[member, : len(w)] = np.sqrt(w)[:, None] * (rates - w @ rates)
        wob = np.zeros_like(movement)
        wob[1:-1] = (movement[1:-1] - (movement[2:] + movement[:-2]) / 2) / np.sqrt(1.5)
        noise = (C["noise"] * surface.noise[member, usable][::-1] + C["tr"] * wob)[:_PAST]
        w = (weights * 0.5 ** (lags / C["nhl"]))[:_PAST]
        passing[member, : len(w)] = np.sqrt(w / w.sum())[:, None] * noise
    centres = np.linspace(0, 110, _BUMPS)[:, None]
    bumps = np.exp(-(((surface.ages - centres) / C["corr"]) ** 2))
    bumps /= np.linalg.norm(bumps, axis=0)
    bumps *= np.interp(surface.ages, [30, 75, 105], [C["young"], 1, C["top"]])
    generic = np.broadcast_to(C["gen"] * bumps, (members, *bumps.shape))
    return np.concatenate([C["own"] * own, generic], axis=1), passing
