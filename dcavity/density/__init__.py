"""The spectral density of one matrix."""

from dcavity.density.inputs import as_operator
from dcavity.density.spectrum import spectral_density

__all__ = ["as_operator", "spectral_density"]
