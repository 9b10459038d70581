"""A small /dev/shm and a forbidden process_vm_readv, in a mount namespace of the test's own."""

import platform
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi import InputError
from bcgc_mpi.cluster.mpi.shared_memory import MB, Allowances, fit
from tests.cli.launcher import container
from tests.launch import mpirun, needs_namespaces, run, tool

ECHO = ("-c", "from bcgc_mpi.cli.launcher.doctor import exchange; exchange()")


def contained(size, rights, command):
    if platform.machine() not in container.READV:
        pytest.skip("the system calls of this machine are not listed")
    return run(["unshare", "--mount", sys.executable, container.__file__, size, rights, *command])


@needs_namespaces
@pytest.mark.parametrize(
    ("mpi", "ranks", "size", "rights"),
    [
        ("mpich", 21, "64m", "forbid"),
        ("mpich", 4, "1g", "forbid"),
        ("mpich", 4, "8m", "allow"),
        ("openmpi", 6, "1m", "forbid"),
    ],
)
def test_a_bare_mpirun_fits_what_it_finds(mpi, ranks, size, rights):
    status, output = contained(size, rights, mpirun(mpi, ranks, *ECHO))
    assert (status, output.count("\n"), f"ok: {ranks} ranks" in output) == (0, 1, True), output


@needs_namespaces
def test_the_launcher_fits_a_script_that_starts_mpi_itself():
    Path("own.py").write_text(f"from mpi4py import MPI\n{ECHO[1]}")
    status, output = contained("8m", "forbid", [tool("mpich", "bcgc"), "run", "-n", 4, "own.py"])
    assert (status, "ok: 4 ranks" in output) == (0, True), output


@needs_namespaces
def test_where_it_cannot_fit_one_message_says_what_to_raise():
    status, output = contained("64k", "allow", mpirun("mpich", 3, *ECHO))
    assert (status, output.count("--shm-size=48m")) == (2, 1), output


@needs_namespaces
def test_the_doctor_shows_both_limits():
    status, output = contained("64m", "forbid", [tool("mpich", "bcgc"), "doctor"])
    assert status == 0, output
    assert "64 MB free" in output and "process_vm_readv forbidden" in output


def test_outside_a_container_only_the_cells_are_set():
    roomy = Allowances(4096 * MB, True)
    assert fit(roomy, True, 21, True).defaults == {}
    assert all("IQUEUE" in name for name in fit(roomy, False, 21, True).variables())


@given(st.integers(1, 200), st.integers(0, 4000), st.booleans(), st.booleans())
def test_mpichs_ranks_agree_although_the_first_have_taken_memory(ranks, megabytes, rights, whole):
    """UCX takes 4.2 MB for a rank as that starts, unless it is told not to."""

    def decided(free):
        chosen = fit(Allowances(free, rights), False, ranks, whole)
        every = chosen.defaults | chosen.required
        return every.pop("UCX_TLS", ""), every

    try:
        transports, first = decided(megabytes * MB)
    except InputError:
        assert megabytes < 1.1 * ranks
        return
    taken = 0 if "posix" in transports else int(4.2 * MB * (ranks - 1))
    assert decided(megabytes * MB - taken)[1] == first
    cells = int(first["MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"])
    assert taken + ranks * 2 * cells * 8192 <= megabytes * MB


LARGE_MESSAGE = """
from bcgc_mpi.cli.launcher.doctor import exchange
exchange()
"""


@needs_namespaces
@pytest.mark.parametrize(
    ("mpi", "kinds"),
    [("mpich", "--user -r"), ("mpich", "--pid --fork --mount-proc"), ("openmpi", "--user -r")],
)
def test_ranks_in_namespaces_of_their_own_exchange_large_messages(mpi, kinds):
    program = [*kinds.split(), tool(mpi, "python"), "-c", LARGE_MESSAGE]
    status, output = run(mpirun(mpi, 3, *program, python="unshare"))
    assert (status, "ok: 3 ranks" in output) == (0, True), output
