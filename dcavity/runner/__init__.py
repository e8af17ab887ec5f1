"""Compute the samples that a store lacks, on this machine or on a cluster."""

from dcavity.runner.coordinator import SampleError, run

__all__ = ["SampleError", "run"]
