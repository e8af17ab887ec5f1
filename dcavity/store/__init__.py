"""The Zarr store that holds an experiment's results. docs/store.md gives the format."""

from dcavity.store.results import open_results

__all__ = ["open_results"]
