"""What a job on one host listens on, in a network namespace that also has an outside address."""

import ipaddress
from pathlib import Path

import pytest

from tests.launch import Job, needs_namespaces, tool

pytestmark = needs_namespaces
SCRIPT = """
import psutil, sys
if "mpi4py" in sys.argv:
    from mpi4py import MPI
from bcgc_mpi.cluster.process import start
job = start()
own, launchers = (
    {one.laddr for one in process.net_connections("inet") if not one.raddr}
    for process in (psutil.Process(), psutil.Process().parent())
)
# A rank inherits the socket of MPICH's launcher, and accepts nothing on it.
print(" ".join(["listens on", *(one.ip for one in own - launchers), "only"]), flush=True)
"""
# UCX finds the interfaces in /sys, which shows those of the namespace that has mounted it.
OUTSIDE = (
    "mount -t sysfs none /sys && "
    "ip link add net0 up type veth peer net1 && ip link set net1 up && "
    'ip address add 10.78.0.1/24 dev net0 && exec "$@"'
)


def addresses(command, **variables):
    Path("script.py").write_text(SCRIPT)
    variables = {"UCX_NET_DEVICES": None} | variables
    with Job(
        ["unshare", "--mount", "sh", "-c", OUTSIDE, "sh", *command], Path.cwd(), variables
    ) as job:
        assert job.finish() == 0 and job.output.count("listens on") == 2, job.output
    words = [word for word in job.output.split() if word.count(".") == 3 or "::" in word]
    return {word for word in words if not ipaddress.ip_address(word).is_loopback}


def bare(mpi):
    flags = ["--allow-run-as-root", "--oversubscribe"] * (mpi == "openmpi")
    return [tool(mpi, "mpirun"), *flags, "-n", 2, tool(mpi, "python"), "script.py"]


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_no_rank_listens_beyond_loopback(mpi):
    assert addresses(bare(mpi)) == set()
    assert addresses([tool(mpi, "bcgc"), "run", "-n", 2, "script.py", "mpi4py"]) == set()


def test_a_choice_of_the_users_holds():
    assert addresses(bare("mpich"), UCX_NET_DEVICES="net0") == {"10.78.0.1"}
    assert addresses(bare("openmpi"), OMPI_MCA_btl="self,tcp") >= {"0.0.0.0"}
