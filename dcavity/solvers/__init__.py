"""Numerical methods: operator → graph → engines, diagonalisation and Lanczos."""
