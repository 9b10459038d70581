"""The suite's benchmarks: what each shows, what it needs, and its quick and its full run."""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bcgc_mpi.cluster.host.environment import cores
from bcgc_mpi.cluster.mpi.transport import vendor

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
LAMBDA_TRACE = "lambda_round_times.csv"
ROOT = Path(__file__).resolve().parents[2]
REAL, INJECTED, SIMULATED = "Real work, with nothing sleeping", "Injected stragglers", "Simulated"


@dataclass(frozen=True)
class Place:
    """Where the suite runs."""

    #: The most ranks that it may start, if there is a limit.
    slots: int | None
    spans_hosts: bool
    data: Path
    traces: Path | None


#: Says why a benchmark cannot run there, if it cannot.
Need = Callable[[Place], str | None]


def images(place: Place) -> str | None:
    remedy = "Install Debian's dataset-fashion-mnist, or pass --data"
    return None if place.data.is_dir() else f"there is no data in {place.data}. {remedy}"


def traces(place: Place) -> str | None:
    found = place.traces and any(place.traces.glob("*.csv"))
    return None if found else "it needs step times as CSV files: name their folder with --traces"


def lambda_trace(place: Place) -> str | None:
    found = place.traces and (place.traces / LAMBDA_TRACE).exists()
    return None if found else f"it needs {LAMBDA_TRACE}: name its folder with --traces"


def one_machine(place: Place) -> str | None:
    return "it needs all its ranks on one machine" if place.spans_hosts else None


def two_cores(place: Place) -> str | None:
    return None if len(cores()) > 1 else "it needs two cores"


def namespaces(place: Place) -> str | None:
    if os.geteuid() or not all(map(shutil.which, ("ip", "tc", "unshare"))):
        return "network namespaces take root and iproute2"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "this process may not make network namespaces"
    if place.slots is not None:
        return "it makes hosts of its own, and so takes no hostfile, -n or Slurm job"
    return None


def open_mpi(place: Place) -> str | None:
    found = vendor()[0] == "Open MPI" or (ROOT / ".venv-openmpi").exists()
    return None if found else "it needs Open MPI: make install MPI=openmpi"


def both_mpis(place: Place) -> str | None:
    found = all((ROOT / name).exists() for name in (".venv", ".venv-openmpi"))
    return None if found else "it needs both of the environments that `make test` builds"


def checkout(place: Place) -> str | None:
    return None if (ROOT / "tests/simulated").is_dir() else "it needs the tests of a checkout"


def package(name: str, to_install: str = "") -> Need:
    remedy = f"it needs `pip install {to_install or name}`"
    return lambda _: None if importlib.util.find_spec(name) else remedy


@dataclass(frozen=True)
class Run:
    #: With none, the script is one plain process.
    ranks: int = 0
    flags: str = ""


@dataclass(frozen=True)
class Benchmark:
    script: str
    kind: str
    shows: str
    full: Run
    #: None keeps it out of the quick set.
    quick: Run | None = None
    needs: tuple[Need, ...] = ()
    #: With fewer slots than a run has ranks, it takes those, down to so many.
    least_ranks: int = 3
    #: The flags of namespaces.py, if that starts its ranks.
    links: str | None = None


_SHAPED = (namespaces, open_mpi)
BENCHMARKS = {
    "real-work": Benchmark(
        "real_work.py",
        REAL,
        "A ResNet, a transformer and an MLP on two even workers",
        Run(3, "--repeats 5"),
        Run(3, "--cases mlp --repeats 3"),
        (images,),
    ),
    "whole-batches": Benchmark(
        "real_work.py",
        REAL,
        "The transformer with 8 batches for each of two even workers, beside DDP with no_sync",
        Run(3, "--cases transformer --accumulate 8"),
        needs=(images,),
    ),
    "looks": Benchmark(
        "looks.py",
        REAL,
        "What it costs to look for changes in every step, also with 1 GB of data",
        Run(3),
        needs=(images,),
    ),
    "padded-text": Benchmark("padded_text.py", REAL, "Texts of uneven length", Run(3)),
    "even-workers": Benchmark(
        "even_workers.py",
        REAL,
        "A CNN on two even workers",
        Run(3),
        Run(3, "--cases plain --steps 30"),
        (images,),
    ),
    "batches": Benchmark(
        "batches.py", REAL, "Batches in place of indices, and evaluation", Run(3), needs=(images,)
    ),
    "noisy-neighbours": Benchmark(
        "noisy_neighbours.py",
        REAL,
        "Two workers beside busy processes",
        Run(3, "--repeats 7"),
        needs=(images, one_machine, two_cores),
    ),
    "crowded-neighbours": Benchmark(
        "noisy_neighbours.py",
        REAL,
        "The same, with more workers than cores",
        Run(5, "--repeats 5 --steps 35"),
        needs=(images, one_machine, two_cores),
        least_ranks=5,
    ),
    "sparse-embedding": Benchmark(
        "sparse_embedding.py", REAL, "A sparse embedding of a million rows", Run(3)
    ),
    "planner": Benchmark("planner_speed.py", REAL, "The solvers' time and memory", Run()),
    "tables": Benchmark(
        "large_table.py", REAL, "Loading a table, beside pandas", Run(), needs=(package("pandas"),)
    ),
    "model-size": Benchmark(
        "model_size.py", REAL, "Time and memory by the model's size", Run(5, "--repeats 2")
    ),
    "race": Benchmark("compare.py", INJECTED, "The race of `make compare`", Run(13, "--repeats 3")),
    "weather": Benchmark(
        "balancing.py",
        INJECTED,
        "The default options beside DDP, under slowdowns that they are not told of",
        Run(17, "--steps 20"),
        Run(9, "--weather paper even --steps 10"),
        least_ranks=5,
    ),
    "traces": Benchmark(
        "traces.py",
        INJECTED,
        "Step times from production, beside DDP and batches that are resized step by step",
        Run(11),
        needs=(traces,),
        least_ranks=5,
    ),
    "accumulating": Benchmark(
        "balancing.py",
        INJECTED,
        "8 whole batches for each worker under the paper's stragglers, beside DDP with no_sync",
        Run(17, "--weather paper --accumulate 8 --unit 1 --steps 15"),
        least_ranks=5,
    ),
    "trainer": Benchmark(
        "trainer.py",
        INJECTED,
        "BcgcTrainer beside the stock Trainer, with one slow worker of two",
        Run(),
        needs=(package("transformers"), package("accelerate"), one_machine),
    ),
    "dpo": Benchmark(
        "trainer.py",
        INJECTED,
        "TRL's DPOTrainer with accumulation, with one slow worker of three",
        Run(flags="--dpo --steps 8"),
        needs=(package("trl"), one_machine),
    ),
    "cnn": Benchmark(
        "against_ddp.py",
        INJECTED,
        "A CNN under the paper's stragglers, charged for its real CPU time",
        Run(21, "--schemes auto repetition --steps 10 --repeats 3"),
        needs=(images,),
    ),
    "paper-model": Benchmark(
        "paper_model.py",
        INJECTED,
        "The paper's schemes under its cost model, beside the prediction",
        Run(21, "--steps 12"),
        Run(9, "--steps 4"),
    ),
    "first-run": Benchmark(
        "first_run.py",
        INJECTED,
        "The main job: its start, and its steps",
        Run(),
        needs=(package("psutil"), one_machine),
    ),
    "relay": Benchmark(
        "relay.py",
        INJECTED,
        "A model that is large for its links, where both sides can hide their messages",
        Run(9),
        Run(5, "--weather even --steps 7 --repeats 2"),
        _SHAPED,
        links="",
    ),
    "slow-link": Benchmark(
        "relay.py",
        INJECTED,
        "The same, with one link ten times as slow",
        Run(9, "--weather even --steps 8 --repeats 2"),
        needs=_SHAPED,
        links="--slow-link 10",
    ),
    **{
        f"{count}-per-host": Benchmark(
            "host_links.py",
            INJECTED,
            f"What the links carry with {count} workers on each host",
            Run(9),
            needs=_SHAPED,
            links=f"--per-host {count}",
        )
        for count in (2, 4)
    },
    "real-model": Benchmark(
        "real_model.py",
        INJECTED,
        "distilgpt2 over the relay, with one slow worker",
        Run(5, "--steps 5"),
        needs=(package("transformers"),),
    ),
    "frozen-worker": Benchmark(
        "faults.py",
        INJECTED,
        "What a frozen worker costs a balanced step",
        Run(9, "balanced"),
        needs=(one_machine,),
    ),
    "lost-worker": Benchmark(
        "faults.py",
        INJECTED,
        "What a lost worker costs a coded plan",
        Run(21, "lose-one --steps 12"),
        needs=(one_machine,),
    ),
    "spot": Benchmark(
        "spot.py",
        INJECTED,
        "Machines that are killed and come back, beside torchft",
        Run(),
        needs=(namespaces, package("torchft", '".[torchft]"')),
    ),
    "campaign": Benchmark(
        "campaign.py",
        INJECTED,
        "Real faults at random, with every gradient checked",
        Run(flags="--faults 300"),
        needs=(namespaces, both_mpis, package("psutil")),
    ),
    "simulated-faults": Benchmark(
        "simulated_faults.py",
        SIMULATED,
        "1,000 seeded runs with faults, with every gradient checked",
        Run(),
        needs=(checkout, package("pytest")),
    ),
    "scheduler": Benchmark(
        "scheduler_speed.py", SIMULATED, "The scheduler's own time, up to 1,024 workers", Run()
    ),
    "link-limit": Benchmark("link_limit.py", SIMULATED, "Where the links become the limit", Run()),
    "layers": Benchmark("layers.py", SIMULATED, "Blocks of layers beside coordinates", Run()),
    "paper-figures": Benchmark("paper_figures.py", SIMULATED, "The paper's figures", Run()),
    "fit-then-score": Benchmark(
        "paper_figures.py",
        SIMULATED,
        "Plans for a fitted model, scored on measured times",
        Run(0, "--only-trace"),
        needs=(lambda_trace,),
    ),
}
