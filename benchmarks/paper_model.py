"""The schemes under the paper's cost model, on the same draws: the default run, timed.

bcgc run -n 21 benchmarks/paper_model.py
"""

from __future__ import annotations

from pathlib import Path

import torch
from common import new_folder, parser, ratio, report

import bcgc_mpi
from bcgc_mpi.options import PAPER_STRAGGLERS, Options
from bcgc_mpi.runs.folder import read_log
from bcgc_mpi.runtime.transport.job import start
from bcgc_mpi.training.models import Recipe

WARM_UP = 2


def main() -> None:
    flags = parser(__doc__, "paper-model")
    flags.add_argument("--schemes", nargs="+", default=["optimal", "single-block", "uncoded"])
    flags.add_argument("--steps", type=int, default=100)
    flags.add_argument("--pass-seconds", type=float, default=Options.pass_seconds)
    flags.add_argument("--stragglers", default=PAPER_STRAGGLERS)
    args = flags.parse_args()
    recipe, data, folder = (
        Recipe("mlp", torch.zeros(1, 1, 8, 8), 10, "classification"),
        None,
        Path(),
    )
    if start().is_master:
        from bcgc_mpi.training.datasets import load_data
        from bcgc_mpi.training.settings import Settings

        data, folder = load_data(Settings()).train, new_folder(args)
    options = {name: getattr(args, name) for name in ("stragglers", "pass_seconds", "seed")}
    for scheme in args.schemes:
        torch.manual_seed(args.seed)
        model = recipe.build()
        with bcgc_mpi.connect(
            model, recipe.loss, data, scheme=scheme, inject="paper", out=folder / scheme, **options
        ) as master:
            if master is not None:
                optimizer = torch.optim.Adam(model.parameters(), 0.01)
                for _ in range(WARM_UP + args.steps):
                    optimizer.zero_grad()
                    master.backward()
                    optimizer.step()
    if data is not None:
        report(folder, compare(folder, args.schemes))


def compare(folder: Path, schemes: list[str]) -> list[dict[str, object]]:
    logs = {scheme: list(read_log(folder / scheme / "steps.jsonl"))[WARM_UP:] for scheme in schemes}
    measured = {scheme: [step["seconds"] for step in log] for scheme, log in logs.items()}
    model = {scheme: [step["predicted_seconds"] for step in log] for scheme, log in logs.items()}
    first = schemes[0]
    return [
        {
            "scheme": scheme,
            "seconds per step": sum(measured[scheme]) / len(measured[scheme]),
            "measured / predicted": ratio(measured[scheme], model[scheme]),
            f"over {first}, measured": ratio(measured[scheme], measured[first]),
            f"over {first}, predicted": ratio(model[scheme], model[first]),
        }
        for scheme in schemes
    ]


if __name__ == "__main__":
    main()
