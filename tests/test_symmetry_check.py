"""The check that a matrix is Hermitian, which reads large matrices in pieces."""

import numpy as np
import pytest
import scipy.sparse as sp

from dcavity import InputError
from dcavity.ensembles import Poisson
from dcavity.operators import build_operator

REAL = sp.csr_array(sp.block_diag([sp.csr_array((3, 3)), Poisson(n=12_000, c=3).sample(0)]))
COMPLEX = sp.csr_array(1j * sp.triu(REAL) - 1j * sp.tril(REAL) + sp.eye_array(12_003))


@pytest.mark.parametrize("matrix", [REAL, COMPLEX])
def test_a_hermitian_matrix_is_used_as_it_is(matrix):
    assert build_operator(matrix).matrix is matrix


@pytest.mark.parametrize(("matrix", "factor"), [(REAL, -1), (REAL, 0), (COMPLEX, 1j)])
@pytest.mark.parametrize("entry", [0, 2**14 - 1, 2**14, -1])
def test_one_wrong_entry_is_found_anywhere(matrix, factor, entry):
    wrong = matrix.copy()
    wrong.data[entry] *= factor
    with pytest.raises(InputError, match="not symmetric"):
        build_operator(wrong)


@pytest.mark.parametrize("matrix", [np.roll(np.eye(3), 1, axis=0), np.array([[0, 1j], [1j, 0]])])
def test_the_same_values_in_the_wrong_places_are_found(matrix):
    with pytest.raises(InputError, match="not symmetric"):
        build_operator(matrix)
