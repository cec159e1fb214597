"""Nash's Nelder-Mead search for the parameters of one form of exponential smoothing."""

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel


@kernel
def _unpack(x: Floats) -> tuple[float, float, float, float, float]:
    if len(x) == 2:
        return x[0], 0.0, 1.0, x[1], 0.0
    if len(x) == 4:
        return x[0], x[1], 1.0, x[2], x[3]
    return x[0], x[1], x[2], x[3], x[4]


@kernel
def _objective(x: Floats, y: Floats) -> float:
    alpha, beta, phi, level, trend = _unpack(x)
    if alpha < 1e-4 or alpha > 0.9999 or (len(x) > 2 and (beta < 1e-4 or beta > alpha)):
        return 1e35
    if len(x) == 5 and (phi < 0.8 or phi > 0.98):
        return 1e35
    total = 0.0
    for value in y:
        trend *= phi
        level += trend
        error = value - level
        level += alpha * error
        trend += beta * error
        total += error * error
    return max(len(y) * np.log(total), -1e10)


@kernel
def _start(y: Floats, size: int) -> Floats:
    alpha = 1e-4 + 0.2 * (0.9999 - 1e-4)
    beta = 1e-4 + 0.1 * (alpha - 1e-4)
    m = min(10, len(y))
    mean, cross, spread = y[:m].sum() / m, 0.0, 0.0
    for t in range(m):
        cross += (t - (m - 1) / 2) * (y[t] - mean)
        spread += (t - (m - 1) / 2) ** 2
    slope = cross / spread
    x = np.empty(size)
    x[0] = alpha
    if size == 2:
        x[1] = mean
        return x
    x[1], x[2] = beta, 0.8 + 0.99 * (0.98 - 0.8)
    x[size - 2], x[size - 1] = mean - slope * (m + 1) / 2, slope
    return x


@kernel
def search(series: Floats, lengths: Ints, order: Ints, size: int) -> Floats:
    """(6, fits): the least objective found, then alpha, beta, phi, level and trend."""
    found = np.empty((6, len(series)))
    p, f, c, r, e = (
        np.empty((size + 1, size)),
        np.empty(size + 1),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    for i in order:
        y = series[i, : lengths[i]]
        x = _start(y, size)
        step = 0.1 * np.abs(x).max()
        for v in range(size + 1):
            for j in range(size):
                p[v, j] = x[j] + (step if v == j + 1 else 0.0)
            f[v] = _objective(p[v], y)
        tol = 2.0**-26 * (abs(f[0]) + 2.0**-26)
        count, low, old = size + 1, 0, step * size
        while count <= 2000:
            high = low
            for v in range(size + 1):
                if f[v] < f[low]:
                    low = v
                if f[v] > f[high]:
                    high = v
            if f[high] <= f[low] + tol:
                break
            for j in range(size):
                total = -p[high, j]
                for v in range(size + 1):
                    total += p[v, j]
                c[j] = total / size
                r[j] = 2 * c[j] - p[high, j]
            fr, fh = _objective(r, y), f[high]
            count += 2
            if fr < f[low]:
                for j in range(size):
                    e[j] = 2 * r[j] - c[j]
                fe = _objective(e, y)
                for j in range(size):
                    p[high, j] = e[j] if fe < fr else r[j]
                f[high] = min(fe, fr)
                continue
            if fr < fh:
                for j in range(size):
                    p[high, j] = r[j]
                f[high] = fr
            for j in range(size):
                e[j] = 0.5 * p[high, j] + 0.5 * c[j]
            fe = _objective(e, y)
            if fe < f[high]:
                for j in range(size):
                    p[high, j] = e[j]
                f[high] = fe
            elif fr >= fh:
                distance = 0.0
                for v in range(size + 1):
                    if v != low:
                        for j in range(size):
                            p[v, j] = 0.5 * (p[v, j] - p[low, j]) + p[low, j]
                            distance += abs(p[v, j] - p[low, j])
                if distance >= old or count > 2000:
                    break
                old = distance
                for v in range(size + 1):
                    if v != low:
                        f[v] = _objective(p[v], y)
                count += size
        found[0, i] = f[low]
        found[1, i], found[2, i], found[3, i], found[4, i], found[5, i] = _unpack(p[low])
    return found
