"""Compute the samples that a store lacks, on this machine or on a cluster.

Start reading at `run.Run`, which puts the steps in order.
"""
