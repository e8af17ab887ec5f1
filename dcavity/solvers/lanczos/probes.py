"""The trace as a mean over random probes, with entries ±1/√N."""

import math
from collections.abc import Generator
from contextlib import closing

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.lanczos.quadrature import BLOCK, CUT, TRUNCATION, Quadrature, Report
from dcavity.solvers.request import Request

# By default, probes are added until Σ |error| / Σ ρ lies below the target by a margin of its own
# standard deviations. On a grid of one point, an error of 1 % is then 3.5 standard errors.
TARGET_ERROR = 0.0095
MARGIN = 4.2
# Σ stderr / Σ ρ has a target too. A single matrix spends it on both noise and truncation. A sample
# keeps its fractions long, since their error need not average out over the samples.
_STDERR, _NOISE_OF_A_SAMPLE = 0.0097, 0.007
_TRUNCATION_TO_NOISE = 0.75  # at most
# So many probes show well enough how the errors at different points are correlated.
_CORRELATED_PROBES = 256
# Three probes in four see a state of three sites at a third of its weight, so a few probes can
# agree and all be wrong. So many do that with a chance of 1e-8.
_PROBES_FOR_ONE_LEVEL = 64


def target_noise(request: Request, truncation: float = TRUNCATION) -> float:
    """The Σ noise / Σ ρ to reach, beside so much `truncation`."""
    least = request.slack * _NOISE_OF_A_SAMPLE
    if not request.is_one_off:
        return least
    return float(np.sqrt(max((request.slack * _STDERR) ** 2 - truncation**2, least**2)))


def loosest_cut(request: Request, noise: float) -> float:
    """The error that a fraction may keep beside so much Σ noise / Σ ρ, relative to the density."""
    if not request.is_one_off or request.probes is not None:
        return CUT
    room = max((request.slack * _STDERR) ** 2 - noise**2, 0) ** 0.5
    return float(max(CUT, min(room, _TRUNCATION_TO_NOISE * noise)))


def population(size: int) -> int:
    """The number of probes that give the exact trace."""
    return 1 << (size - 1).bit_length()


class Sampler:
    """Densities seen by random probes, at the λ and ε of a request and from its seed.

    The probes are columns of a Hadamard matrix with shuffled, randomly signed rows. Each is a
    plain ±1 vector, but together they are complete. Drawn without replacement, they never cost
    more than the exact trace, which a small matrix would otherwise exceed many times over.
    """

    def __init__(self, operator: Operator, request: Request) -> None:
        self._quadrature = Quadrature(operator, request, self._harmless)
        self._request, self._radii = request, np.zeros(request.lam.size)
        self.population = population(operator.size)
        self._one_level = _sum_of_one_level(request) / operator.size
        rng = np.random.default_rng(int(request.seed))
        self._rows = rng.permutation(self.population)[: operator.size, None].astype(np.uint32)
        self._flips = rng.integers(2, size=(operator.size, 1), dtype=np.uint8)
        self._columns = rng.permutation(self.population).astype(np.uint32)
        self._samples = [np.empty((0, request.lam.size))]
        self.probes = 0
        # Over the probes, of v†(z − A)⁻¹v and for the resolvent of v† ln(z − A) v.
        self.sums = np.zeros((2, request.lam.size), complex)

    @property
    def samples(self) -> np.ndarray:
        """ρ by probe and λ."""
        self._samples = [np.concatenate(self._samples)]
        return self._samples[0]

    @property
    def truncation(self) -> np.ndarray:
        """A bound on what the cuts of the fractions and rounding have done to the mean ρ."""
        rho = self.sums[0].imag / (np.pi * self.probes)
        return np.maximum(self._radii / (np.pi * self.probes), CUT * rho) + (TRUNCATION - CUT) * rho

    @property
    def converged(self) -> np.ndarray:
        return self._quadrature.converged

    @property
    def steps(self) -> np.ndarray:
        return self._quadrature.steps

    def add(self, probes: int, report: Report | None = None) -> None:
        """Run up to `probes` more. `report` hears the fraction of them that is done."""
        before, tell = self.probes, report or (lambda _: None)
        for _ in self._run(probes, lambda done: tell(min((done - before) / probes, 1))):
            pass

    def add_enough(self, report: Report) -> None:
        """Run as many probes as the default accuracy needs."""
        # Until the first block has shown the noise, progress assumes that it is one of four.
        review, needed = 0, 4 * BLOCK
        with closing(self._run(self.population, lambda done: report(done / needed))) as blocks:
            for _ in blocks:
                if self.probes >= review and self.converged.any():
                    samples = self.samples[:, self.converged]
                    needed = self._needed(samples, self.truncation[self.converged].sum())
                    if needed <= self.probes:
                        return
                    review = min(needed, 3 * self.probes // 2)

    def stderr(self, values: np.ndarray) -> np.ndarray:
        """The standard error of the mean of `values`, which have a row for each probe."""
        unseen = 1 - self.probes / self.population
        return values.std(axis=0) * np.sqrt(unseen / max(self.probes - 1, 1))

    def _run(self, probes: int, report: Report) -> Generator[None, None, None]:
        """Run more probes, and yield after each block. `report` hears how many are done."""
        columns = self._columns[self.probes : self.probes + probes]
        starts = (self._signs(columns[k : k + BLOCK]) for k in range(0, len(columns), BLOCK))
        blocks = self._quadrature.blocks(
            starts, pooled=True, report=lambda part: report(self.probes + BLOCK * part)
        )
        with closing(blocks):
            for green, log, radius in blocks:
                self._samples.append(green.imag / np.pi)
                self.sums[0] += green.sum(axis=0)
                if log is not None:
                    self.sums[1] += log.sum(axis=0)
                self._radii += radius.sum(axis=0)
                self.probes += len(green)
                report(self.probes)
                yield

    def _signs(self, columns: np.ndarray) -> np.ndarray:
        odd = (np.bitwise_count(self._rows & columns) ^ self._flips) & 1
        return 1 - 2 * odd.view(np.int8)

    def _needed(self, samples: np.ndarray, truncation: float) -> int:
        """The probes, in whole blocks, that reach the targets if they scatter as `samples` do."""
        total = samples.mean(axis=0).sum()
        does_one_level_count = self._one_level > TARGET_ERROR / 2 * total
        least = min(_PROBES_FOR_ONE_LEVEL, self.population) if does_one_level_count else 0
        if len(samples) == self.population or not samples.any():
            return max(len(samples), least)
        samples = samples / total
        mean, deviation = _summed_error(samples)
        doubt = 1 + 2 / len(samples) ** 0.5  # of a deviation that is taken from so few
        worst = (mean + MARGIN * doubt * deviation) / self._request.slack
        noise = samples.std(axis=0, ddof=1).sum() / target_noise(self._request, truncation / total)
        unlimited = max(noise, worst / TARGET_ERROR) ** 2
        needed = BLOCK * math.ceil(unlimited / (1 + unlimited / self.population) / BLOCK)
        return max(needed, least)

    def _harmless(self, samples: np.ndarray) -> float:
        """The cut that hides under the noise which will be left, judged from one block."""
        probes, total = max(self._needed(samples, 0), BLOCK), samples.mean(axis=0).sum() or 1
        one = (samples / total).std(axis=0, ddof=1).sum()
        return loosest_cut(self._request, one * max(1 / probes - 1 / self.population, 0) ** 0.5)


def _sum_of_one_level(request: Request) -> float:
    """About the most that one eigenvalue adds to Σ ρ over the grid, times N."""
    lam, epsilon = np.sort(request.lam), request.epsilon
    near = lam.searchsorted(lam + np.pi * epsilon) - np.arange(lam.size)
    return float(near.max(initial=1) / (np.pi * epsilon))


def _summed_error(samples: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of Σ |error| of the mean over n probes, both times √n.

    That error is Gaussian however a single probe is distributed, so only the probes' covariance
    counts. Their own Σ |error| would mislead: on a state of two sites a probe is either 0 or twice
    the truth, and so is always off by the same amount.
    """
    sigma = samples.std(axis=0, ddof=1)
    some = samples[:_CORRELATED_PROBES] - samples[:_CORRELATED_PROBES].mean(axis=0)
    length = np.linalg.norm(some, axis=0)
    some *= np.sqrt(sigma) / np.where(length > 0, length, 1)
    # Cov(|x|, |y|) ≤ (1 − 2/π) σ_x σ_y r², where r is the correlation of x and y.
    squares = np.sum((some @ some.T) ** 2)
    by_chance = 1 / len(some)  # about the r² of independent points
    squares = max(squares - by_chance * sigma.sum() ** 2, 0) / (1 - by_chance)
    return math.sqrt(2 / math.pi) * sigma.sum(), math.sqrt((1 - 2 / math.pi) * squares)
