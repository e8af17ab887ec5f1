"""Run an experiment on the ranks of an MPI job. It needs `pip install dask-mpi`.

    mpirun -np 34 python with_mpi.py EXPERIMENT STORE [INTERFACE]

Rank 0 is the scheduler, rank 1 directs the run, and every other rank is a worker.
INTERFACE is the network that the nodes share, such as ib0.
"""

import sys

import dask
from dask_mpi import initialize
from distributed import Client, Security
from mpi4py import MPI

import dcavity

experiment, store, interface = [*sys.argv[1:], None][:3]

# An open scheduler runs anyone's code, so every connection needs this job's own certificate.
tls = MPI.COMM_WORLD.bcast(Security.temporary().get_tls_config_for_role("worker"))
settings = {"require-encryption": True, "tls.ca-file": tls["cert"]}
for role in ("scheduler", "worker", "client"):
    settings |= {f"tls.{role}.cert": tls["cert"], f"tls.{role}.key": tls["key"]}
dask.config.set({f"distributed.comm.{name}": value for name, value in settings.items()})

no_web = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
initialize(interface=interface, protocol="tls", worker_options=no_web, **no_web)
with Client() as client:
    dcavity.run(experiment, store, client=client)
