"""Makes the manual's tables and plots from a run of the full suite.

python benchmarks/publish.py results/suite-1    take that run's figures
python benchmarks/publish.py --add DIR          take them, and keep those that it lacks
python benchmarks/publish.py                    redo the pages from the figures that are kept

The figures are kept in docs/figures/results.json. In a page, a table stands between the lines
`<!-- results: NAME -->` and `<!-- end -->`. NAME is a benchmark's, or NAME/TABLE if it has several.
"""

from __future__ import annotations

import base64
import re
import sys
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

from harness.catalogue import BENCHMARKS, ROOT
from harness.headlines import headline_plot
from harness.results import FORMAT_VERSION, markdown

from bcgc_mpi import InputError
from bcgc_mpi.cli.flags import Parser, run
from bcgc_mpi.files.text import read_json
from bcgc_mpi.files.writing import write_json

FIGURES = ROOT / "docs/figures"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_PLACE = re.compile(r"(<!-- results: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
Record = dict[str, Any]


def kept_of(results: Record) -> Record:
    """The figures and what they were measured on, without the names of hosts and folders."""
    wanted = {name: f"{one.script} {one.full.flags}".strip() for name, one in BENCHMARKS.items()}
    found = {
        name: own
        for name, own in results.get("benchmarks", {}).items()
        if own["status"] == "done" and own["arguments"] == wanted.get(name)
    }
    if not found:
        raise InputError("These results hold no benchmark's full run. Run suite.py --full.")
    machines = [machine for own in found.values() for machine in own["machines"].values()]
    # The most, since a benchmark that pins its ranks sees one core.
    cores = {
        one["cpu"]: one["core_count"] for one in sorted(machines, key=itemgetter("core_count"))
    }
    return {name: results[name] for name in ("format_version", "started", "seed", "versions")} | {
        "cpus": sorted(f"{count} × {cpu}" for cpu, count in cores.items()),
        "benchmarks": {
            name: {field: own[field] for field in ("arguments", "seconds", "tables")}
            for name, own in found.items()
        },
    }


def added(kept: Record, later: Record) -> Record:
    """Later benchmarks take the place of kept ones, each with the setting of its own run."""
    run = {name: later[name] for name in ("started", "versions", "cpus")}
    newer = {name: figures | {"run": run} for name, figures in later["benchmarks"].items()}
    return kept | {"benchmarks": kept["benchmarks"] | newer}


def setting(kept: Record) -> list[Record]:
    """A row for each run that has given figures."""
    rows: dict[str, Record] = {}
    for name, figures in kept["benchmarks"].items():
        run = figures.get("run", kept)
        versions = run["versions"]
        row = {"benchmarks": "", "cores": ", ".join(run["cpus"])}
        row |= {"commit": str(versions["commit"])[:7]}
        row |= {library: versions[library] for library in ("python", "torch", "mpi")}
        row = rows.setdefault(run["started"], row | {"date": run["started"][:10], "minutes": 0})
        row["benchmarks"] = "all others" if run is kept else f"{row['benchmarks']} `{name}`".strip()
        row["minutes"] += figures["seconds"] / 60
    return [row | {"minutes": int(row["minutes"])} for row in reversed(rows.values())]


def filled(page: str, kept: Record) -> str:
    tables = {"setting": setting(kept)}
    for name, own in kept["benchmarks"].items():
        for title, rows in own["tables"].items():
            tables[name if title == "table" else f"{name}/{title}"] = rows

    def text(name: str) -> str:
        lacking = name.partition("/")[0] in BENCHMARKS.keys() - kept["benchmarks"].keys()
        return "*This run does not include it.*\n" if lacking else markdown(tables[name])

    return _PLACE.sub(lambda at: f"{at[1]}\n{text(at[2])}\n{at[3]}", page)


def main(argv: Sequence[str]) -> int:
    flags = Parser("", __doc__)
    flags.prog = "benchmarks/publish.py"
    flags.add_argument("folder", type=Path, nargs="?", help="what suite.py --full wrote")
    flags.add_argument("--add", action="store_true", help="keep the figures that it lacks")
    flags.add_argument("--check", action="store_true", help="only say if a page is out of date")
    args = flags.parse_args(argv)
    if args.folder:
        results = read_json(args.folder / "results.json", FORMAT_VERSION)
        kept = kept_of(results)
        if args.add:
            kept = added(read_json(FIGURES / "results.json", FORMAT_VERSION), kept)
    else:
        kept = read_json(FIGURES / "results.json", FORMAT_VERSION)
    before = {path: path.read_text(encoding="utf-8") for path in PAGES}
    stale = {path: new for path, text in before.items() if (new := filled(text, kept)) != text}
    for path in stale:
        print(f"{path.relative_to(ROOT)} {'is out of date' if args.check else 'is rewritten'}.")
    if args.check:
        return bool(stale)
    for path, text in stale.items():
        path.write_text(text, encoding="utf-8")
    if args.folder:
        write_json(FIGURES / "results.json", kept)
        for benchmark in kept["benchmarks"].keys() & results["benchmarks"].keys():
            for name, picture in results["benchmarks"][benchmark]["pictures"].items():
                (FIGURES / name).write_bytes(base64.b64decode(picture))
    headline_plot(kept).savefig(FIGURES / "headlines.png", dpi=110)
    return 0


if __name__ == "__main__":
    sys.exit(run(main, sys.argv[1:]))
