"""At small ε a point is right or flagged. The reference works with 120 digits."""

import warnings
from decimal import Decimal, localcontext

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import adjacency, dense_operator
from hypothesis import given, settings
from hypothesis import strategies as st

import dcavity
from dcavity.operators import build_operator
from dcavity.solvers.request import Request
from dcavity.solvers.solving import solve

exactly = np.vectorize(Decimal, [object])


def true_delta(matrix, operator, lam, epsilon):
    """The diagonal of the resolvent, by Gauss–Jordan on its real and imaginary parts."""
    with localcontext(prec=120):
        re, im = exactly(matrix.real), exactly(matrix.imag)
        if operator.endswith("gram"):
            re, im = re @ re.T + im @ im.T, im @ re.T - re @ im.T
        diagonal = np.diag_indices(len(re))
        if operator == "hollow-gram":
            re[diagonal] = Decimal(0)
        if operator == "laplacian":
            sizes = np.vectorize(Decimal.sqrt)(re**2 + im**2) if matrix.imag.any() else re
            re, im = np.diag(sizes.sum(axis=1)) - re, -im
        re, im = -re, -im
        re[diagonal] += Decimal(lam)
        im[diagonal] -= Decimal(epsilon)
        for j in range(len(re)):
            square = re[j, j] ** 2 + im[j, j] ** 2
            x, y = re[j, j] / square, -im[j, j] / square
            down_re, down_im = re[:, j].copy(), im[:, j].copy()
            re[:, j] = im[:, j] = Decimal(0)
            re[j, j] = Decimal(1)
            across_re, across_im = re[j] * x - im[j] * y, re[j] * y + im[j] * x
            re -= np.outer(down_re, across_re) - np.outer(down_im, across_im)
            im -= np.outer(down_re, across_im) + np.outer(down_im, across_re)
            re[j], im[j] = across_re, across_im
        return re[diagonal].astype(float) + 1j * im[diagonal].astype(float)


@st.composite
def tangles(draw):
    """Small graphs with cliques and twins, whose weights may carry flux or span decades."""
    n = draw(st.integers(2, 8))
    groups = st.lists(st.integers(0, n - 1), min_size=2, max_size=5, unique=True)
    graph = nx.empty_graph(n)
    for group in draw(st.lists(groups, min_size=1, max_size=8)):
        graph.add_edges_from(nx.complete_graph(group).edges)
    upper = np.triu(nx.to_numpy_array(graph)).astype(complex)
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    weights = {
        "unit": 1,
        "quarter turns": rng.choice([1, 1j, -1, -1j], (n, n)),
        "flux": np.exp(2j * np.pi * rng.random((n, n))),
        "decades": 10 ** rng.uniform(-1, 1, (n, n)),
    }
    upper *= weights[draw(st.sampled_from(list(weights)))]
    matrix = upper + upper.conj().T
    for node, joined in draw(st.lists(st.tuples(st.integers(0, n - 1), st.booleans()), max_size=4)):
        copied = [*range(len(matrix)), node]
        matrix = matrix[np.ix_(copied, copied)]
        matrix[node, -1] = matrix[-1, node] = joined
    return matrix


def eliminate(matrix, lam, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dcavity.AccuracyWarning)
        return dcavity.spectral_density(matrix, lam, method="elimination", **options)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    tangles(),
    st.sampled_from(["matrix", "laplacian", "gram", "hollow-gram"]),
    st.sampled_from([3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 30]),
    st.integers(0, 99),
)
def test_a_point_is_right_or_flagged(matrix, operator, decades, level):
    epsilon, built = 10.0**-decades, build_operator(matrix, operator)
    levels = np.linalg.eigvalsh(built.apply(np.eye(len(matrix))))
    resonance = levels[level % len(levels)]
    lam = np.array([0, -1, 1, resonance, resonance + epsilon, 0.37])
    delta = np.array([true_delta(matrix, operator, x, epsilon) for x in lam]).T
    options = {"epsilon": epsilon, "operator": operator, "resolvent": True}
    total, local = eliminate(matrix, lam, **options), eliminate(matrix, lam, local=True, **options)
    rtol = 1e-9 if decades == 3 and np.allclose(abs(matrix[matrix != 0]), 1) else 1e-4
    for found in (total, local):
        good, mean = found.converged.values, delta.mean(axis=0)
        np.testing.assert_allclose(found.rho[good], mean.imag[good] / np.pi, rtol=rtol)
        # The reference's own mean is taken in double precision, and the real parts may cancel.
        allowed = rtol * abs(mean) + 1e-15 * abs(delta).max(axis=0)
        assert (abs(found.green_real - mean.real) <= allowed)[good].all()
        for name in {"rho", "rho_local", "green_real", "log_det", "integrated"} & set(found):
            assert np.isnan(found[name].values[..., ~good]).all()
    good = local.converged.values
    np.testing.assert_allclose(local.rho_local[:, good], delta.imag[:, good] / np.pi, rtol=rtol)
    # No needless flags.
    assert decades > 5 or good.all()
    assert decades > 6 or total.converged.all()
    assert decades > 16 or good[-1]


def test_the_reference_is_an_inverse():
    matrix = np.array([[0, 1j, 2], [-1j, 0, 1], [2, 1, 0]])
    for operator in ("matrix", "hollow-gram"):
        inverse = np.linalg.inv((0.3 - 0.1j) * np.eye(3) - dense_operator(matrix, operator))
        np.testing.assert_allclose(true_delta(matrix, operator, 0.3, 0.1), np.diag(inverse))


def test_only_spoiled_points_are_solved_again_and_lost_ones_warn():
    karate = adjacency(nx.Graph(nx.karate_club_graph().edges))
    found = eliminate(karate, [0, 8], epsilon=1e-5, local=True)
    assert found.sweeps.values.tolist() == [2, 1] and found.converged.all()
    with pytest.warns(dcavity.AccuracyWarning, match="1 of 2"):
        dcavity.spectral_density(karate, [0, 8], epsilon=1e-18, method="elimination", local=True)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1e-5, 1e-7, 1e-9])
def test_equal_terms_at_a_hub_do_not_escape_the_estimate(epsilon):
    leaves, hub = 300_000, np.zeros(300_000, int)
    upper = sp.coo_array((np.ones(leaves), (hub, np.arange(1, leaves + 1))), (leaves + 1,) * 2)
    lam = leaves**0.5 + epsilon * np.arange(1, 9) / 2
    found = eliminate(upper + upper.T, lam, epsilon=epsilon, local=[0])
    beyond = (exactly(lam) - Decimal(leaves).sqrt()).astype(float)
    np.testing.assert_allclose(
        found.rho_local[0], epsilon / (beyond**2 + epsilon**2) / (2 * np.pi), rtol=1e-4
    )


def test_an_exact_atom_does_not_hide_a_spoiled_one():
    matrix = sp.block_diag([adjacency(nx.complete_bipartite_graph(3, 4)), sp.csr_array((5, 5))])
    for epsilon in 10.0 ** -np.arange(6, 60, 3):
        weight = np.pi * epsilon * eliminate(matrix, [0], epsilon=epsilon).rho.item()
        assert weight == pytest.approx(10 / 12, rel=1e-4) or (np.isnan(weight) and epsilon < 1e-12)


@pytest.mark.parametrize("epsilon", [1e-6, 1e-10])
def test_flat_bands_are_weighed(epsilon):
    line = adjacency(nx.line_graph(nx.random_regular_graph(3, 200, seed=0)))
    karate = adjacency(nx.Graph(nx.karate_club_graph().edges))
    for matrix, at, expected in ((line, -2.0, 1 / 3), (karate, 0.0, 10 / 34)):
        request = Request(
            lam=np.array([at]), epsilon=epsilon, method="elimination", atoms_only=True
        )
        rho = solve(build_operator(matrix), request).arrays["rho"]
        assert np.pi * epsilon * rho[0] == pytest.approx(expected, abs=1e-5)
