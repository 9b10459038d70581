"""Write one HTML page that shows where the time went in one or more runs.

python -m bcgc_mpi.report runs/first
python -m bcgc_mpi.report runs/coded runs/uncoded --out both.html --trace both.json
"""

from __future__ import annotations

import webbrowser
from collections.abc import Sequence
from pathlib import Path

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.writing import to_json, write_text


def main(argv: Sequence[str]) -> None:
    parser = Parser("report", __doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="RUN_DIR")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="default: report.html, in the run's folder if one"
    )
    parser.add_argument("--trace", type=Path, metavar="FILE", help="also write a Chrome trace")
    parser.add_argument("--step", type=int, metavar="N", help="the step to draw (default: typical)")
    parser.add_argument("--open", action="store_true", help="show the page in a browser")
    args = parser.parse_args(argv)

    from bcgc_mpi.cli.report.chrome import chrome_trace
    from bcgc_mpi.cli.report.page import MARK, render
    from bcgc_mpi.cli.report.stored import Run

    page = args.out or (args.folders[0] if len(args.folders) == 1 else Path()) / "report.html"
    try:
        runs = [Run.load(folder) for folder in args.folders]
        outputs = {page: (render(runs, args.step), MARK)}
        if args.trace:
            outputs[args.trace] = (to_json(chrome_trace(runs)), '{"traceEvents"')
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"A record in the run folder is not as bcgc-mpi wrote it ({error!r}). Restore the file."
        ) from None
    for path, (_, opening) in outputs.items():
        _check_replaceable(path, opening)
    for path, (text, _) in outputs.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)
        print(f"Wrote {path}")
    if args.open and not webbrowser.open(address := page.resolve().as_uri()):
        print(f"No browser was found. Open {address} in one.")


def _check_replaceable(path: Path, opening: str) -> None:
    """Only an earlier output of this command is replaced."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(opening)) in (opening.encode(), b""):
                return
    if path.exists():
        raise InputError(f"{path} exists, and this command did not write it. Name another file.")
