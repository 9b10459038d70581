"""A run that is resumed keeps all that came before it."""

import contextlib
from pathlib import Path

import pytest

from bcgc_mpi.files.run_folder import read_log
from bcgc_mpi.library.master import engine_of
from bcgc_mpi.library.port.computing import Computing
from tests.ranks.common import cross_entropy, mlp, table
from tests.simulated.cluster import Cluster

DATA = table()


def run(script):
    Cluster(2).run(lambda: (mlp(), cross_entropy, DATA), script, cut=32, out="run", resume=True)


def steps_in(folder):
    return [record["step"] for record in read_log(Path(folder, "steps.jsonl"))]


@pytest.fixture(autouse=True)
def _a_run_that_has_crashed(_own_folder):
    def crashing(master, model):
        for _ in range(5):
            master.backward()
        raise KeyError

    with contextlib.suppress(KeyError):
        run(crashing)


def test_an_evaluation_that_comes_first_drops_no_step():
    def script(master, model):
        master.load_state_dict({"step": 5, "epoch": 0, "used": 0})
        master.evaluate()
        master.backward()

    run(script)
    assert steps_in("run") == [1, 2, 3, 4, 5, 6]


def test_a_trainer_that_starts_anew_with_several_batches_keeps_the_earlier_run():
    def script(master, model):
        engine = engine_of(master)
        Computing(engine, {}).share([engine.batches.uncut(DATA.tensors)] * 3, {}, step=3)

    run(script)
    assert (steps_in("run"), steps_in("run/earlier/1")) == ([3], [1, 2, 3, 4, 5])
