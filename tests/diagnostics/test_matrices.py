"""Surprises in one matrix, and an ε that is too small for what is asked."""

import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import adjacency
from numpy.testing import assert_allclose

from dcavity import AccuracyWarning, InputError, peak_weights, spectral_density
from dcavity.diagnostics.findings import from_attributes, in_words
from dcavity.diagnostics.surprises import warn_of_surprises
from dcavity.ensembles import BlockModel, Lattice, PlantedPartition, Poisson, Regular

LAM = np.linspace(-3, 3, 100)


def anderson(width):
    return Regular(n=500, c=3, weights="unit", width=width).sample(0)


def eigenvalues(matrix, **options):
    return spectral_density(matrix, [0], method="exact", **options).eigenvalues.values


def test_one_matrix_on_the_real_axis_lacks_its_localised_states():
    with pytest.warns(AccuracyWarning, match="localised states, which rho lacks") as said:
        result = spectral_density(anderson(40), LAM, epsilon=0)
    assert in_words(from_attributes(result.attrs)) == [str(said[0].message)]
    for bands in (anderson(1), Poisson(n=1000, c=3).sample(0)):
        assert "warnings" not in spectral_density(bands, LAM, epsilon=0).attrs


def test_the_ipr_of_extended_states_needs_an_epsilon_above_the_spacing():
    with pytest.warns(AccuracyWarning, match="below the spacing of levels.*epsilon = 0.02 or more"):
        assert spectral_density(anderson(5), [0.5], epsilon=1e-5, localization=True).ipr < 1 / 500
    assert spectral_density(anderson(5), [0.5], epsilon=0.02, localization=True).ipr > 1 / 500
    assert spectral_density(anderson(40), [0.5], epsilon=1e-5, localization=True).ipr > 0.1


def test_a_laplacian_on_both_signs_names_its_definition():
    triangle = np.array([[0, 1, -1], [1, 0, 1], [-1, 1, 0]])
    with pytest.warns(AccuracyWarning, match="both signs, and D holds their sums"):
        assert eigenvalues(triangle, operator="laplacian")[0] < -0.5
    with pytest.warns(AccuracyWarning, match="both signs"):
        peak_weights(triangle, 0, operator="laplacian", method="exact")
    assert_allclose(eigenvalues(abs(triangle), operator="laplacian"), [0, 3, 3], atol=1e-12)


def test_a_lattice_says_if_its_weights_were_left_random():
    with pytest.warns(AccuracyWarning, match="random weights ±1.*weights = 'unit'"):
        warn_of_surprises(Lattice(n=[9, 16]))
    warn_of_surprises(Lattice(n=9, weights="bimodal"))


@pytest.mark.parametrize(
    "blocks",
    [
        PlantedPartition(n=[20, 40], c_in=5, c_out=1),
        BlockModel(n=20, fractions=[0.5, 0.5], affinity=[[5, 1], [1, 5]]),
    ],
)
def test_blocks_say_that_default_weights_erase_their_outliers(blocks):
    with pytest.warns(AccuracyWarning, match="erase the largest eigenvalue.*weights = 'unit'"):
        warn_of_surprises(blocks, extremes=2)
    warn_of_surprises(blocks)
    warn_of_surprises(blocks.at(weights="bimodal"), extremes=2)


@pytest.mark.parametrize("method", ["cavity", "exact", "elimination"])
def test_single_precision_sets_the_width_of_peaks(method):
    graph = nx.disjoint_union_all(nx.random_labeled_tree(2 + k % 9, seed=k) for k in range(60))
    laplacian = nx.normalized_laplacian_matrix(graph)
    levels = np.linalg.eigvalsh(laplacian.toarray())
    true = [np.isclose(levels, at).mean() for at in (0, 1, 2)]
    found = peak_weights(laplacian.astype(np.float32), [0, 1, 2], method=method)
    assert_allclose(found, true, rtol=1e-3)
    assert peak_weights(adjacency(graph).astype(np.float32), 0, method=method).epsilon < 1e-9


def markov(graph, seed=0):
    upper = sp.triu(adjacency(graph), format="csr")
    upper.data = np.random.default_rng(seed).lognormal(0, 2, upper.nnz)
    rates = (upper + upper.T).toarray() + np.eye(len(graph))
    return rates / rates.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("phase", [1, -1, np.exp(0.7j)])
def test_the_geometric_mean_keeps_the_spectrum_of_a_reversible_matrix(phase):
    matrix = markov(nx.disjoint_union(nx.petersen_graph(), nx.grid_2d_graph(4, 5))) + 0 * phase
    matrix[0, 1], matrix[1, 0] = matrix[0, 1] * phase, matrix[1, 0] * np.conj(phase)
    with pytest.raises(InputError, match=r"reversible Markov.*symmetrize='geometric'"):
        spectral_density(matrix)
    true = np.sort(np.linalg.eigvals(matrix).real)
    assert_allclose(eigenvalues(matrix, symmetrize="geometric"), true, atol=1e-10)


def test_the_geometric_mean_says_where_it_changes_the_spectrum():
    matrix = markov(nx.cycle_graph(9))
    matrix[3, 4] *= 1.01
    with pytest.raises(InputError, match="If the network is directed"):
        spectral_density(matrix)
    with pytest.warns(AccuracyWarning, match="not reversible") as said:
        eigenvalues(matrix, symmetrize="geometric")
    assert said[0].filename == __file__
    for entry in (0, -1):
        matrix[3, 4] = entry
        with pytest.raises(InputError, match="both entries of each pair"):
            spectral_density(matrix, symmetrize="geometric")
    assert_allclose(eigenvalues(np.diag([1.0, 2.0]), symmetrize="geometric"), [1, 2])


@pytest.mark.slow
def test_extremes_find_the_outliers_that_the_cavity_count_lacks():
    graph = adjacency(nx.planted_partition_graph(8, 200, 7 / 200, 1 / 1400, seed=0))
    r = graph.sum(axis=1).mean() ** 0.5
    hessian = sp.diags_array(r**2 - 1 + graph.sum(axis=1)) - r * graph
    assert np.count_nonzero(np.linalg.eigvalsh(hessian.toarray()) < -1) == 8
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = spectral_density(hessian, [-1], epsilon=0, resolvent=True, extremes=9)
    assert 1600 * result.integrated.item() == pytest.approx(0, abs=0.01)
    assert np.count_nonzero(result.lowest < -1) == 8
