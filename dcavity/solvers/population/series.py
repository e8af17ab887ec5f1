"""The mean of a correlated series, its error, and its drift.

The first axis is time. Each series is summed by itself, so its bits do not depend on the others.
"""

import numpy as np

_LONGEST_MEMORY = 50


def _rows(series: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(series, 0, -1), float)


def mean(series: np.ndarray) -> np.ndarray:
    return _rows(series).mean(axis=-1)


def mean_and_error(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and its error from an autoregressive model of the order that Akaike's rule chooses.

    Summing the autocorrelations would not do, because near a band's edge they oscillate.
    """
    steps, centre = len(series), mean(series)
    rows = _rows(series) - centre[..., None]
    reach = abs(rows).max(axis=-1)
    error = np.array(reach)
    varies = reach > 1e-14 * abs(centre)  # by more than rounding
    rows = rows[varies] / reach[varies][:, None]

    lags = range(min(steps // 10, _LONGEST_MEMORY) + 1)
    covariance = np.stack([(rows[:, k:] * rows[:, : steps - k]).mean(axis=1) for k in lags], axis=1)
    covariance *= 1 - np.array(lags) / steps
    # The Levinson–Durbin recursion gives the models of every order.
    weights, unexplained = np.empty((len(rows), 0)), covariance[:, 0]
    variance, score = unexplained, steps * np.log(unexplained)
    for order in lags[1:]:
        known = (weights * covariance[:, order - 1 : 0 : -1]).sum(axis=1)
        last = ((covariance[:, order] - known) / unexplained)[:, None]
        weights = np.hstack([weights - last * weights[:, ::-1], last])
        unexplained = unexplained * (1 - last[:, 0] ** 2)
        long_run = unexplained / (1 - weights.sum(axis=1)) ** 2 * steps / (steps - order - 1)
        criterion = steps * np.log(unexplained) + 2 * order
        variance, score = np.where(criterion < score, long_run, variance), np.fmin(criterion, score)
    error[varies] *= np.sqrt(variance / steps)
    return centre, error


def drift(series: np.ndarray) -> np.ndarray:
    """How far a fitted line moves from start to end, or zero where noise explains it."""
    time = np.linspace(-0.5, 0.5, len(series))[:, None]
    change = mean((series - mean(series)) * time) / np.mean(time**2)
    scatter = np.sqrt(12) * mean_and_error(series - change * time)[1]
    # A bent series looks like long memory, but moves further than its steps could by chance.
    walk = _rows(np.diff(series, axis=0)).std(axis=-1) * np.sqrt(len(series))
    return np.where(abs(change) > np.minimum(8 * scatter, 4 * walk), abs(change), 0.0)
