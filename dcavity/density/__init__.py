"""The densities that need no store: of one matrix, of its Dirac peaks, and as N → ∞."""

from dcavity.density.inputs import as_operator
from dcavity.density.spectrum import spectral_density

__all__ = ["as_operator", "spectral_density"]
