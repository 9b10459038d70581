import os
import subprocess
import sys
import time

import pytest

from bcgc_mpi.cluster.host import environment
from bcgc_mpi.library.saturation import Saturation
from bcgc_mpi.options import Options


def notices(workers, busy, predicted, inject="paper"):
    """Over 40 steps of 0.6 s on two cores."""
    now = [0.0]
    watch = Saturation(Options(inject=inject), workers, 2, lambda: busy * now[0], lambda: now[0])
    found = []
    for _ in range(40):
        now[0] += 0.6
        found += filter(None, [watch.step_took(0.6, predicted)])
    return found


def test_late_steps_on_busy_cores_are_named_once_with_figures_and_a_remedy():
    (notice,) = notices(20, busy=0.97, predicted=0.4)
    for words in ("20 workers share 2 cores", "97%", "1.50 times", "--pass-seconds"):
        assert words in notice


def test_full_cores_are_named_without_a_prediction_too():
    (notice,) = notices(20, busy=0.97, predicted=None, inject="off")
    assert "Start 3 ranks" in notice


@pytest.mark.parametrize(
    ("workers", "busy", "predicted"),
    [(20, 0.97, 0.59), (20, 0.2, 0.4), (2, 1.0, None), (20, 0.6, None)],
    ids=["on time", "late for another cause", "a core each", "cores to spare"],
)
def test_nothing_is_said_otherwise(workers, busy, predicted):
    assert notices(workers, busy, predicted) == []


def test_another_programs_work_counts_as_busy():
    before, started = environment.busy_seconds(), time.monotonic()
    spin = "import time\nwhile time.process_time() < 0.5: pass"
    subprocess.run([sys.executable, "-c", spin], check=True, timeout=60)
    busy = environment.busy_seconds() - before
    assert 0.4 / len(os.sched_getaffinity(0)) < busy < time.monotonic() - started + 0.1
