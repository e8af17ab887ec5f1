"""The routines of BLAS and LAPACK that a kernel calls.

The routines' addresses differ between processes, so a cached kernel takes them as an argument.
"""

from functools import cache
from typing import NamedTuple

from dcavity.solvers.exact.lapack import address

# The letters that the routines take as options.
ADJOINT, LOWER, PLAIN, VECTORS = map(ord, "CLNV")


class Routines(NamedTuple):
    gemm: int
    herk: int
    heevd: int
    is_complex: bool


@cache
def routines(is_complex: bool) -> Routines:
    names = ("zgemm", "zherk", "zheevd") if is_complex else ("dgemm", "dsyrk", "dsyevd")
    gemm, herk, heevd = map(address, names)
    return Routines(gemm, herk, heevd, is_complex)
