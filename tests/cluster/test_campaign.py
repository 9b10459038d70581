"""A slice of benchmarks/campaign.py: MPICH on one host, Open MPI across namespaces, and guests."""

import re
import sys

import pytest

from tests.launch import ROOT, needs_namespaces, run, tool


@pytest.mark.waits
@needs_namespaces
def test_random_faults_cause_no_wrong_gradient_no_hang_and_no_lost_checkpoint():
    tool("openmpi", "python")
    command = [sys.executable, ROOT / "benchmarks/campaign.py", "--seeds", 0, 3, 5, "--out", "out"]
    status, output = run(command, seconds=300, isolated=False)
    assert status == 0, output
    assert int(re.search(r"(\d+) faults, \d+ gradients", output)[1]) > 10
