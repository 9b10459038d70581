import os
import sys
import threading
import time

import pytest

from bcgc_mpi.cluster.host.environment import deliver_output
from bcgc_mpi.cluster.mpi.loopback import keep_to_loopback


def test_output_is_read_before_an_abort(monkeypatch):
    reading, writing = os.pipe()
    started = threading.Event()

    def slow_launcher():
        time.sleep(0.3)
        started.set()
        os.read(reading, 100)

    launcher = threading.Thread(target=slow_launcher)
    with os.fdopen(writing, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        stream.write("a traceback")
        launcher.start()
        deliver_output()
        waited = started.is_set()
    launcher.join()
    os.close(reading)
    assert waited


@pytest.mark.parametrize(
    ("told", "alone"),
    [
        ({"MPI_LOCALNRANKS": "4"}, True),
        ({"MPI_LOCALNRANKS": "2", "SLURM_STEP_NUM_NODES": "1"}, False),
        ({"SLURM_STEP_NUM_NODES": "1"}, True),
        ({"SLURM_STEP_NUM_NODES": "2"}, False),
        ({}, False),
    ],
)
def test_a_job_keeps_to_loopback_only_if_its_launcher_says_that_it_can(told, alone, monkeypatch):
    monkeypatch.setattr("os.environ", {"PMI_RANK": "0", "PMI_SIZE": "4"} | told)
    keep_to_loopback()
    assert ("UCX_NET_DEVICES" in os.environ) == alone
