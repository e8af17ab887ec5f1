"""The cavity solver approaches the dense laws as the connectivity grows."""

import numpy as np
import pytest

from dcavity import laws, spectral_density
from dcavity.ensembles import Covariance, Poisson


def distance(ensemble, lam, law):
    matrix = ensemble.sample(np.random.default_rng(0))
    rho = spectral_density(matrix, lam, epsilon=0.05, operator=ensemble.solved_as).rho.values
    return abs(rho - law).sum() / law.sum()


def require_convergence(distances):
    """The first correction is of order 1 / connectivity, which grows fourfold each time."""
    assert (np.divide(distances[:-1], distances[1:]) > 2.5).all()
    assert distances[-1] < 0.01


@pytest.mark.slow
def test_wigner():
    lam = np.linspace(-3, 3, 32)
    law = laws.wigner(lam, epsilon=0.05)
    graphs = [Poisson(n=1000, c=c, weights="gaussian") for c in (4, 16, 64, 256)]
    require_convergence([distance(graph, lam, law) for graph in graphs])


@pytest.mark.slow
def test_marchenko_pastur():
    lam = np.linspace(0.1, 3.5, 32)
    law = laws.marchenko_pastur(lam, 0.5, epsilon=0.05)
    ensembles = [Covariance(n=1000, d=d, alpha=0.5) for d in (4, 16, 64, 256)]
    require_convergence([distance(ensemble, lam, law) for ensemble in ensembles])
