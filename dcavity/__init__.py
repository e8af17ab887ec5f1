"""Eigenvalue densities of sparse matrices by the cavity method."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from dcavity import accessor as _accessor  # noqa: F401 (registers ds.dcavity)
from dcavity.errors import AccuracyWarning, DcavityError, InputError, SampleError

if TYPE_CHECKING:
    from dcavity import ensembles, laws
    from dcavity.density import spectral_density
    from dcavity.density.eigenstates import eigenstates
    from dcavity.density.infinite_size import infinite_size_density
    from dcavity.density.peaks import peak_weights
    from dcavity.experiment import Experiment, load_experiment
    from dcavity.readers import read_matrix
    from dcavity.runner.run import run
    from dcavity.store import open_results

__version__ = version("dcavity")

__all__ = [
    "AccuracyWarning",
    "DcavityError",
    "Experiment",
    "InputError",
    "SampleError",
    "eigenstates",
    "ensembles",
    "infinite_size_density",
    "laws",
    "load_experiment",
    "open_results",
    "peak_weights",
    "read_matrix",
    "run",
    "spectral_density",
]

# Imported on first use, so that start-up pays for neither numba, Dask nor Zarr.
_HOMES = {
    "Experiment": "experiment",
    "eigenstates": "density.eigenstates",
    "infinite_size_density": "density.infinite_size",
    "load_experiment": "experiment",
    "open_results": "store",
    "peak_weights": "density.peaks",
    "read_matrix": "readers",
    "run": "runner.run",
    "spectral_density": "density",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dcavity.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"dcavity.{name}")
    raise AttributeError(f"module 'dcavity' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
