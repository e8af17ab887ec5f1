"""The trace as a mean over random probes, with entries ±1/√N."""

from collections.abc import Generator
from contextlib import closing

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.lanczos.quadrature import BLOCK, Quadrature, Report
from dcavity.solvers.request import Request

# By default, probes are added until Σ stderr / Σ ρ is this small,
TARGET_NOISE = 0.007
# and until Σ |error| / Σ ρ lies below this by so many of its own standard deviations.
TARGET_ERROR = 0.0095
MARGIN = 3.5


def population(size: int) -> int:
    """The number of probes that give the exact trace."""
    return 1 << (size - 1).bit_length()


class Sampler:
    """Densities seen by random probes, at the λ and ε of a request and from its seed.

    The probes are columns of a Hadamard matrix with shuffled, randomly signed rows. Each is a
    plain ±1 vector, but together they are complete. Drawn without replacement, they never cost
    more than the exact trace, which a small matrix would otherwise exceed many times over.
    """

    batch = block = BLOCK  # fewer probes take just as long

    def __init__(self, operator: Operator, request: Request) -> None:
        self._quadrature = Quadrature(operator, request)
        self.population = population(operator.size)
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
        """Run as many as the default accuracy needs."""
        # Until the first block has shown the noise, progress assumes that it is one of four.
        review, needed = 0, 4 * BLOCK
        with closing(self._run(self.population, lambda done: report(done / needed))) as blocks:
            for _ in blocks:
                if self.probes >= review and self.converged.any():
                    if (needed := -(-self._needed() // BLOCK) * BLOCK) <= self.probes:
                        return
                    review = min(needed, 3 * self.probes // 2)

    def stderr(self, values: np.ndarray) -> np.ndarray:
        """The standard error of the mean of `values`, which have a row for each probe."""
        unseen = 1 - self.probes / self.population
        return values.std(axis=0) * np.sqrt(unseen / max(self.probes - 1, 1))

    def _run(self, probes: int, report: Report) -> Generator[None, None, None]:
        """Pause after each block. `report` hears the number of probes that are done."""
        columns = self._columns[self.probes : self.probes + probes]
        starts = (self._signs(columns[k : k + BLOCK]) for k in range(0, len(columns), BLOCK))
        blocks = self._quadrature.blocks(
            starts, pooled=True, report=lambda part: report(self.probes + BLOCK * part)
        )
        with closing(blocks):
            for green, log in blocks:
                self._samples.append(green.imag / np.pi)
                self.sums += green.sum(axis=0), 0 * green[0] if log is None else log.sum(axis=0)
                self.probes += len(green)
                report(self.probes)
                yield

    def _signs(self, columns: np.ndarray) -> np.ndarray:
        odd = (np.bitwise_count(self._rows & columns) ^ self._flips) & 1
        return 1 - 2 * odd.view(np.int8)

    def _needed(self) -> int:
        samples = self.samples[:, self.converged]
        if self.probes == self.population or not samples.any():
            return self.probes
        samples = samples / samples.mean(axis=0).sum()
        # The error of the mean is distributed as one probe's, over the root of their number. On a
        # grid of few independent points, it varies much from seed to seed.
        errors = np.abs(samples - samples.mean(axis=0)).sum(axis=1)
        doubt = 1 + 2 / self.probes**0.5  # of a deviation that is taken from so few
        worst = errors.mean() + MARGIN * doubt * errors.std()
        noise = samples.std(axis=0, ddof=1).sum()
        unlimited = max(noise / TARGET_NOISE, worst / TARGET_ERROR) ** 2
        return int(np.ceil(unlimited / (1 + unlimited / self.population)))
