"""The schemes under the paper's cost model, on the same draws: the default run, timed.

bcgc run -n 21 benchmarks/paper_model.py
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from harness.peer import begin
from harness.results import parser, report
from harness.turns import ratio, take_turns

import bcgc_mpi
from bcgc_mpi.cli.training.models import Recipe
from bcgc_mpi.files.run_folder import read_log
from bcgc_mpi.options import PAPER_STRAGGLERS, Options

WARM_UP = 2


def main() -> None:
    flags = parser(__doc__, "paper-model", repeats=3)
    flags.add_argument("--schemes", nargs="+", default=["optimal", "single-block", "uncoded"])
    flags.add_argument("--steps", type=int, default=30, help="in each turn")
    flags.add_argument("--pass-seconds", type=float, default=Options.pass_seconds)
    flags.add_argument("--stragglers", default=PAPER_STRAGGLERS)
    args = flags.parse_args()
    recipe = Recipe("mlp", torch.zeros(1, 1, 8, 8), 10, "classification")
    folder, data = begin(args), None
    if folder:
        from bcgc_mpi.cli.training.datasets import load_data
        from bcgc_mpi.cli.training.settings import Settings

        data = load_data(Settings()).train

    def train(scheme: str, turn: int) -> list[float]:
        """The mean step, as measured and as predicted. Each turn has draws of its own."""
        torch.manual_seed(args.seed)
        model, out = recipe.build(), folder and folder / f"{scheme}-{turn + 1}"
        options = {"stragglers": args.stragglers, "pass_seconds": args.pass_seconds, "out": out}
        options |= {"scheme": scheme, "inject": "paper", "seed": args.seed + turn}
        with bcgc_mpi.connect(model, recipe.loss, data, check=False, **options) as master:
            if master is None:
                return []
            optimizer = torch.optim.Adam(model.parameters(), 0.01)
            for _ in range(WARM_UP + args.steps):
                optimizer.zero_grad()
                master.backward()
                optimizer.step()
        log = list(read_log(out / "steps.jsonl"))[WARM_UP:]
        return [np.mean([step[name] for step in log]) for name in ("seconds", "predicted_seconds")]

    rivals = {scheme: functools.partial(train, scheme) for scheme in args.schemes}
    turns = take_turns(rivals, args.repeats)
    if folder:
        report(folder, compare({scheme: np.array(own).T for scheme, own in turns.items()}))


def compare(times: dict[str, np.ndarray]) -> list[dict[str, object]]:
    first = next(iter(times))
    return [
        {
            "scheme": scheme,
            "seconds per step": float(np.median(measured)),
            "measured over predicted": ratio(measured, predicted),
            f"over {first}, measured": ratio(measured, times[first][0]),
            f"over {first}, predicted": ratio(predicted, times[first][1]),
        }
        for scheme, (measured, predicted) in times.items()
    ]


if __name__ == "__main__":
    main()
