"""Elimination where pymetis has no wheel."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys
sys.modules["pymetis"] = None
import numpy as np, scipy.sparse as sp
import dcavity

def solve(side, dimensions):
    chain = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    own = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    matrix, levels = chain, own
    for _ in range(dimensions - 1):
        matrix, levels = sp.kronsum(matrix, chain), np.add.outer(levels, own)
    found = dcavity.spectral_density(matrix, [0.3], epsilon=0.1, method="elimination")
    np.testing.assert_allclose(found.rho, (1 / (0.3 - 0.1j - levels)).imag.mean() / np.pi, 1e-9)
    print("solved", file=sys.stderr)

solve(100, 2), solve(19, 3), solve(19, 3)
"""


@pytest.mark.slow
def test_the_result_is_exact_and_a_loss_of_time_is_mentioned_once():
    ran = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    first_words = [line.split()[0] for line in ran.stderr.splitlines()]
    assert first_words == ["solved", "pymetis", "solved", "solved"]
