"""From the record of a population's sweeps to its variables, their errors and the doubts.

An error has up to four parts, which are added in quadrature: the noise of the sweeps, what nodes
too rare to be drawn may add, what the population remembers of its start, and the bias of its size.
"""

from typing import NamedTuple

import numpy as np

from dcavity.solvers.local import is_void
from dcavity.solvers.population.recursion import Recursion
from dcavity.solvers.population.series import mean, mean_and_error
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import LN_RHO_STEP

_FEW = 100  # roots, counted as (Σ x)² / Σ x²
_TABLE_ERROR = 3e-5  # of a probability density between the points of its table
_UNSETTLED = 0.01  # the relative change of a variable that the start may still cause
_RARE_LEVEL_WIDTH = 0.1  # in typical weights: how far the level of a rare node is taken to vary


class Tally(NamedTuple):
    """The mean, mean square and largest value over the roots, by sweep and z."""

    mean: np.ndarray
    mean_square: np.ndarray
    largest: np.ndarray


class Record(NamedTuple):
    """What each sweep recorded. The first axis is the sweep and the last is z."""

    drawn: np.ndarray  # the tallies of ε |Δ|² and Im Δ, of the roots as they were drawn
    best: np.ndarray  # the same after integrating over their disorder, where that is done
    im_square: np.ndarray  # the best estimate of mean((Im Δ)²)
    # These three come from the `Disturbance`.
    left: np.ndarray
    shift: np.ndarray  # complex
    broadened_im: np.ndarray
    # These three are recorded for `localization`.
    ln_im: np.ndarray
    histogram: np.ndarray
    im_by_degree: np.ndarray
    # These two are recorded for `resolvent`.
    green_real: np.ndarray
    ln_det: np.ndarray  # complex

    @property
    def squares(self) -> Tally:
        """The best tally of ε |Δ|²."""
        return Tally(*self.best[:, :, 0].swapaxes(0, 1))

    @property
    def ims(self) -> Tally:
        """The best tally of Im Δ."""
        return Tally(*self.best[:, :, 1].swapaxes(0, 1))

    @property
    def is_integrated(self) -> np.ndarray:
        return (self.ims.mean != self.drawn[:, 0, 1]).any(axis=0)

    def largest_delta(self, epsilon: float) -> np.ndarray:
        """The largest |Δ| that was drawn."""
        return np.sqrt(self.drawn[:, 2, 0].max(axis=0) / epsilon)


class Estimates:
    """The variables of one record. Inside, energies are in the recursion's unit."""

    def __init__(self, recursion: Recursion, request: Request, record: Record) -> None:
        self._recursion, self._request, self._record = recursion, request, record
        self._epsilon, self._norm = request.epsilon / recursion.unit, np.pi * recursion.unit
        self._count = len(record.best) * recursion.population  # of all roots
        self._im, self._noise = mean_and_error(record.ims.mean)
        self._missed = self._missed_resonances() / self._count
        self._shift = np.hypot(mean(record.shift.real), mean(record.shift.imag))
        # On a Dirac peak, the broadened density shows which share of the nodes has yet to settle.
        broadened = record.broadened_im.max(axis=0)
        scale = np.where(broadened > 0, np.minimum(self._im, broadened), self._im)
        self._memory = self._shift / scale  # relative to the density
        self._table_error = np.where(record.is_integrated, _TABLE_ERROR, 0.0)
        self._relative = _hypot(self._memory, self._table_error, 1 / self._count)

    def arrays(self) -> Arrays:
        """The variables and their errors, with the flags `few_members` and `drifting`."""
        record, im = self._record, self._im
        error = _hypot(self._noise, self._missed, self._relative * im)
        found = {"rho": im / self._norm, "rho_stderr": error / self._norm}
        carriers, variance_carriers = self._carriers(record.ims)
        is_sampled = (carriers > _FEW) & ((self._missed < 0.1 * im) | (variance_carriers > 5))
        is_known = error <= im
        drifting = self._memory > np.maximum(_UNSETTLED, self._noise / im)
        if self._request.localization:
            found |= self._localization()
            is_sampled &= self._carriers(record.squares)[0] > _FEW
            is_known &= found["rho_typical_stderr"] <= found["rho_typical"]
            is_known &= found["ipr_stderr"] <= found["ipr"]
            drifting |= mean(record.left) > _UNSETTLED
        if self._request.resolvent:
            found |= self._resolvent()
            # Re G has zeros, so a small fraction of the usual size of G counts as known too.
            usual = np.maximum(np.pi * found["rho"], np.exp(-found["log_det"]))
            is_known &= found["green_real_stderr"] <= np.maximum(
                abs(found["green_real"]), usual / 10
            )
        return found | {
            "converged": np.isfinite(im),
            "few_members": ~is_sampled | ~(is_known | drifting),
            "drifting": drifting,
        }

    def _localization(self) -> Arrays:
        record, im, norm, floor = self._record, self._im, self._norm, 1 / self._count
        ln_im, ln_noise = mean_and_error(record.ln_im)
        # The imaginary parts of a finite population rise and fall together. That biases their
        # logarithm by about the variance of this motion, which more sweeps do not reduce.
        size_bias = 2 * mean((record.ln_im[1:] - ln_im) * (record.ln_im[:-1] - ln_im))
        # If the fraction f of Im x comes from the past, it may be off by a factor 1 / (1 − f).
        left = mean(record.left)
        bias = np.hypot(size_bias, left / np.maximum(1 - left, 1e-15))
        typical = np.exp(ln_im) / norm
        ln_floor = floor * (1 + 2 * abs(np.log(self._epsilon)))  # Im Δ ranges from ε to 1 / ε

        square = mean(record.squares.mean)
        ipr = square / im
        ipr_noise = mean_and_error(record.squares.mean - ipr * record.ims.mean)[1] / im
        missed_fraction = self._missed / (self._missed + im)
        ipr_error = _hypot(ipr_noise, ipr * _hypot(bias, missed_fraction / 2, floor))
        moments = im, mean(record.im_square), square / self._epsilon

        histogram, histogram_noise = mean_and_error(record.histogram)
        moved = np.minimum(abs(np.gradient(histogram, LN_RHO_STEP, axis=0)) * bias, 1)
        by_degree, degree_noise = mean_and_error(record.im_by_degree)
        degree_error = _hypot(degree_noise, self._missed, floor * im, self._relative * by_degree)
        return {
            "rho_typical": typical,
            "rho_typical_stderr": typical * _hypot(ln_noise, bias, ln_floor),
            "ipr": ipr,
            "ipr_stderr": ipr_error,
            "ipr_void": is_void(*moments, self._epsilon, self._recursion.variance),
            "ln_rho_histogram": histogram,
            "ln_rho_histogram_stderr": _hypot(histogram_noise, moved, floor),
            "rho_by_degree": by_degree / norm,
            "rho_by_degree_stderr": degree_error / norm,
        }

    def _resolvent(self) -> Arrays:
        record, unit, floor = self._record, self._recursion.unit, 1 / self._count
        green_real, green_noise = mean_and_error(record.green_real)
        log_det, log_noise = mean_and_error(record.ln_det.real)
        phase, phase_noise = mean_and_error(record.ln_det.imag)
        distance = np.exp(log_det)  # the typical one from z to an eigenvalue
        size = _hypot(green_real, self._im, 1 / distance)
        table = self._table_error * self._im
        green_error = _hypot(green_noise, self._missed, self._shift, table, floor * size)
        memory = self._shift * distance
        return {
            "green_real": green_real / unit,
            "green_real_stderr": green_error / unit,
            "log_det": log_det + np.log(unit),
            "log_det_stderr": _hypot(log_noise, memory, floor),
            "integrated": 1 + phase / np.pi,
            "integrated_stderr": _hypot(phase_noise / np.pi, memory / np.pi, floor),
        }

    def _carriers(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        """How many roots carry the mean, and how many the mean square."""
        squares = mean(tally.mean_square)
        of_mean = self._count * mean(tally.mean) ** 2 / squares
        return of_mean, self._count * squares / tally.largest.max(axis=0) ** 2

    def _missed_resonances(self) -> np.ndarray:
        """What nodes too rare to be drawn may add to Σ Im Δ, which no scatter shows."""
        recursion, record, im = self._recursion, self._record, self._im
        largest = record.ims.largest.max(axis=0)
        # If the nearest root missed its pole by δ = 1 / |Δ|, those that hit it add about 1 / δ.
        # That holds if it came half of the way from a typical root. Further out, the chance of a
        # hit is extrapolated exponentially from the part of the way that so many roots covered.
        covered = 1 - np.sqrt(np.minimum(im / largest, 1))
        chance = float(self._count) ** np.minimum(2 - 1 / covered, 0)
        drawn = chance * record.largest_delta(self._epsilon)

        # Where resonances were integrated and stand out, one more root like the largest is missed.
        one_more = largest
        if recursion.energy_density.size and not recursion.weight_density.size:
            # In the tail of p(V), one rare message moves its few roots to where p is typical.
            x, p = recursion.energy_density
            one_more = np.maximum(largest, 3 * np.pi * np.trapezoid(p**2, x))
        one_more = np.where(largest > 4 * im, one_more, 0.0)
        # Further out no member resonates. The roots then find each state's weight on its centre,
        # but not its weight on the neighbours, which is about Σ w² |Δ|².
        on_neighbours = recursion.hopping * mean(record.drawn[:, 0, 0]) / self._epsilon
        off_centre = np.minimum(self._count * im * np.minimum(on_neighbours, 1), 1)
        is_met = record.is_integrated & (mean(record.im_square) > 30 * im**2)
        missed = np.where(is_met, np.maximum(one_more, off_centre), drawn)

        # Nothing that was drawn foretells a rare degree, block or discrete value.
        rare_nodes = min(self._count * recursion.chance_of_values_below(3 / self._count), 1)
        missed = np.hypot(missed, rare_nodes / max(self._epsilon, _RARE_LEVEL_WIDTH))

        # Where the ensemble can have no states, no node has more than the wing of the nearest.
        distance = recursion.distance_to_states(self._request.lam / recursion.unit)
        return np.minimum(missed, self._epsilon / (distance**2 + self._epsilon**2))


def _hypot(*parts: np.ndarray | float) -> np.ndarray:
    return np.hypot.reduce(np.broadcast_arrays(*parts))
