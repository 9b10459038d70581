"""Seeded runs with random faults on the tests' simulated cluster, each judged by plain autograd.

    python benchmarks/simulated_faults.py --runs 1000

A run that hangs, raises or gives a wrong gradient is named by its seed, which
`tests.simulated.campaign.run(seed)` repeats message for message.
"""

from __future__ import annotations

import logging
import sys

import torch
from harness.catalogue import ROOT
from harness.results import new_folder, parser, report

TOLERANCE = 1e-5


def main() -> None:
    flags = parser(__doc__, "simulated-faults")
    flags.add_argument("--runs", type=int, default=1000)
    args = flags.parse_args()
    sys.path.insert(0, str(ROOT))
    from tests.simulated import campaign
    from tests.simulated.cluster import Broken
    from tests.simulated.turns import Hang

    folder = new_folder(args)
    torch.set_num_threads(1)
    logging.getLogger("bcgc_mpi").setLevel(logging.ERROR)
    ways = [way + guests for guests in ("", ", with guests") for way in campaign.WAYS]
    rows = {way: {"steps": way, "runs": 0, "faults": 0, "worst error": 0.0} for way in ways}
    failed = []
    for seed in range(args.seed, args.seed + args.runs):
        try:
            outcome = campaign.run(seed)
        except (Exception, Hang, Broken) as error:
            failed.append(f"seed {seed}: {error!r}")
            continue
        if not outcome.error < TOLERANCE:
            failed.append(f"seed {seed}: an error of {outcome.error:.2g}")
        row = rows[outcome.way]
        row["runs"] += 1
        row["faults"] += outcome.faults
        row["worst error"] = max(row["worst error"], outcome.error)
    report(folder, list(rows.values()))
    if failed:
        raise SystemExit("These runs failed:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
