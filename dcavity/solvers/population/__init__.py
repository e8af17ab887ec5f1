"""Population dynamics: the cavity recursion as N → ∞.

On an infinite random tree the messages are independent draws from one distribution, which solves

    x = w² / (z − V − x₁ − … − x_k)     in distribution,

for a random weight w, energy V and number k of further neighbours (Abou-Chacra, Thouless and
Anderson 1973; for sparse random matrices, Rogers et al., arXiv:0803.1553).
`density` solves it at z = λ − iε, and `estimates` gives the variables and their errors.
`growth` and `transfer` test its real solution for stability.
"""
