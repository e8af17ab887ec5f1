"""A job is listed and cancelled by the id that its system gave it, and on its own server."""

import shlex
import subprocess
from pathlib import Path

import pytest
from test_batch import JOB, SYSTEMS, backend_of, lines, pytestmark, stand_in  # noqa: F401

from dcavity.runner.backends.batch_system import ENDED, BatchSystem, CommandError
from dcavity.runner.backends.cluster_file import read_cluster_file

BANNER = "Welcome to Stampede3\n2026\n3 nodes are down since 10.5\n--> Verifying 2 quotas...OK"


@pytest.fixture
def submitted(stand_in):  # noqa: F811
    """Submits a job to a system that gives this answer. Returns the system and the job's id."""

    def submit(kind, answer, settings="", listing=""):
        submitter, lister, canceller, _ = SYSTEMS[kind]
        stand_in(submitter, f"echo {shlex.quote(answer)}")
        stand_in(lister, f'echo "$*" >>polled; echo {shlex.quote(listing)}')
        stand_in(canceller, 'echo "$*" >>cancelled')
        backend_of(kind, JOB + settings)
        system = BatchSystem(kind, read_cluster_file("jobs.toml").example_job())
        return system, system.submit(Path("jobs.toml"))

    return submit


@pytest.mark.parametrize(
    ("kind", "answer", "job"),
    [
        *(
            (kind, f"{BANNER}\n{accepted.replace('$id', '77')}\n41 hours are left", "77")
            for kind, (*_, accepted) in SYSTEMS.items()
        ),
        ("slurm", "Welcome to Stampede3\n77", "77"),
        ("pbs", "77", "77"),
        ("pbs", "77.pbs-2.example.org", "77"),
        ("sge", "77", "77"),
        ("htcondor", "77.0 - 77.0", "77"),
        ("slurm", "Submitted batch job 76\nSubmitted batch job 77", None),
        ("slurm", "2026\n77", None),
        ("slurm", "3\nYour request 77 is queued", None),
        ("pbs", "76.server\n77.server", None),
        ("lsf", BANNER, None),
    ],
)
def test_an_id_is_read_only_where_it_is_certain(submitted, kind, answer, job):
    _, found = submitted(kind, answer)
    assert (found and str(found).removesuffix(".0")) == job


def test_an_answer_without_a_number_is_a_refusal(submitted):
    with pytest.raises(CommandError, match="named no job in 'Ask your administrator'"):
        submitted("slurm", "Ask your administrator")


@pytest.mark.parametrize(
    ("kind", "answer", "settings", "listing", "server", "cancelled"),
    [
        ("slurm", "Submitted batch job 7 on cluster far", "", "CLUSTER: far\n7 PENDING None", "--clusters=far", "--clusters=far 7"),  # noqa: E501
        ("slurm", "7;far", "", "7 PENDING None", "--clusters=far", "--clusters=far 7"),
        ("pbs", "7.far", 'queue = "long@far"', "7.far me q d -- 1 1 2gb 1 Q --", "@far", "7.far@far"),  # noqa: E501
        ("pbs", "7.far", 'job_extra_directives = ["-q @far"]', "7.far me Q --", "@far", "7.far@far"),  # noqa: E501
        ("htcondor", "1 job(s) submitted to cluster 7.", 'submit_command_extra = ["-remote", "far"]', "7.0 1 0 0", "-name far", "-name far 7.0"),  # noqa: E501
        ("sge", "7", "", "3 nodes down\n 7 0.5 dcavity me qw", "prs", "7"),
    ],
)  # fmt: skip
def test_a_job_is_listed_and_cancelled_on_its_own_server(
    submitted, kind, answer, settings, listing, server, cancelled
):
    system, job = submitted(kind, answer, settings, listing)
    assert system.states([job])[job].name == "pending"
    assert lines("polled")[0].endswith(server)
    system.cancel([job])
    assert lines("cancelled") == [cancelled]


def test_one_number_on_two_clusters_is_two_jobs(submitted, stand_in):  # noqa: F811
    _, near = submitted("slurm", "7;near")
    system, far = submitted("slurm", "7;far")
    stand_in("squeue", 'case "$*" in *=far) echo 7 RUNNING None;; esac')
    states = system.states([near, far])
    assert (states[near], states[far].name) == (ENDED, "running")


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_paths_with_spaces_stay_whole(stand_in, tmp_path, kind):  # noqa: F811
    stand_in("my python", 'for word; do echo "$word"; done')
    settings = (
        f'python = "{tmp_path}/my python"\nlocal_directory = "$PWD/my scratch"\n'
        'log_directory = "my logs"\nshared_temp_directory = "my keys"'
    )
    script = backend_of(kind, JOB + settings).job_script()
    logs = [shlex.split(line) for line in script.splitlines() if "my logs" in line]
    assert [(len(words), words[2][:8]) for words in logs] == [(3, "my logs/")] * 2
    words = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
    assert {f"{tmp_path}/my scratch", f"{tmp_path}/my keys/CREDENTIALS/key.pem"} <= set(words)
