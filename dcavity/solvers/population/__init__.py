"""Population dynamics: the cavity recursion as N → ∞.

On an infinite random tree the messages are independent draws from one distribution, which solves

    x = w² / (z − V − x₁ − … − x_k)     in distribution,

for a random weight w, energy V and number k of further neighbours (Abou-Chacra, Thouless and
Anderson, J. Phys. C 6, 1734, 1973; for sparse random matrices, Kühn, arXiv:0803.2886).
`density` solves it at z = λ − iε. `growth` and `transfer` test its real solution for stability.
"""
