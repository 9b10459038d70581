"""The few figures that the README repeats, each as our speed over DDP's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from .catalogue import BENCHMARKS
from .turns import Spread

Record = dict[str, Any]
_TIME = "time over DDP's"
_TRACE = "our speed over DDP's"
#: Each case's benchmark, how a cell of its row begins, and its column.
HEADLINES = {
    "Even workers: ResNet-18": ("real-work", "ResNet-18", _TIME),
    "Even workers: a transformer": ("real-work", "Transformer", _TIME),
    "Even workers: texts of uneven length": ("padded-text", "DDP", "our speed-up over it"),
    "Busy neighbours on the workers' cores": ("noisy-neighbours", "", "speed-up"),
    "Slow links, even workers": ("relay", "even", "speed-up"),
    "Slow links, one worker of eight at half speed": ("relay", "one-slow", "speed-up"),
    "Slow links, the paper's stragglers": ("relay", "paper", "speed-up"),
    "Production trace, mild: ByteDance": ("traces", "bytedance-SE", _TRACE),
    "Production trace, severe: Alibaba's job 4": ("traces", "alibaba-pai-job4", _TRACE),
    "A CNN on 20 workers, the paper's stragglers": ("cnn", "auto", "speed-up over DDP"),
}


def _speeds(kept: Record) -> Iterator[tuple[str, str, Spread]]:
    for case, (name, label, column) in HEADLINES.items():
        rows = kept["benchmarks"][name]["tables"]["table"] if name in kept["benchmarks"] else []
        named = (row for row in rows if any(str(cell).startswith(label) for cell in row.values()))
        if (row := next(named, None)) is None:
            continue
        own = Spread(**row[column])
        if column == _TIME:
            own = Spread(1 / own.median, 1 / own.high, 1 / own.low, own.turns)
        yield case, BENCHMARKS[name].kind, own


def headline_plot(kept: Record) -> Figure:
    figure = Figure((8, 3.8), layout="constrained")
    speeds = list(_speeds(kept))
    axes = figure.subplots()
    for kind in dict.fromkeys(kind for _, kind, _ in speeds):
        places, own = zip(*((n, s[2]) for n, s in enumerate(speeds) if s[1] == kind), strict=True)
        axes.barh(places, [one.median for one in own], 0.7, label=kind)
        axes.hlines(places, [one.low for one in own], [one.high for one in own], color="black")
        for place, one in zip(places, own, strict=True):
            axes.text(max(one.high, 1) + 0.06, place, f"{one.median:.2f}×", va="center")
    axes.axvline(1, color="grey", linestyle="--", linewidth=1)
    axes.set(yticks=range(len(speeds)), yticklabels=[case for case, *_ in speeds])
    axes.set(xlabel="speed over DDP's, on two CPU cores", xmargin=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="upper right")
    return figure
