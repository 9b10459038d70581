"""Fine-tunes distilgpt2 over the relay, beside DDP and one process. It needs `transformers`.

    bcgc run -n 5 benchmarks/real_model.py

A pass takes twice its CPU time, since two workers share a core here, and rank 1's takes six
times. Memory is the peak beyond that of plain training in the same process, in models.
"""

from __future__ import annotations

import codecs
import contextlib
import io
from typing import Any

import numpy as np
import torch
from harness.peer import (
    Curve,
    Workload,
    begin,
    beside_ddp,
    gloo_group,
    shared,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import take_turns
from model_size import peak_growth
from torch import nn
from torch.utils.data import TensorDataset

NAME, TOKENS, SLOWDOWN, WARM_UP = "distilbert/distilgpt2", 8, 2.0, 3


def build() -> nn.Module:
    """With no dropout, for the comparison. The weights are copied out of their mapped file."""
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(NAME).eval()
    for parameter in model.parameters():
        parameter.data = parameter.data.clone()
    return model


def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
    return model(batch[0], labels=batch[0]).loss


def plain(work: Workload, batches: list[list[int]], updates: bool) -> Curve:
    (model, optimizer), curve = work.start(), Curve()
    for indices in batches:
        optimizer.zero_grad()
        loss_fn(model, work.data[indices]).backward()
        if updates:
            optimizer.step()
    if updates:
        curve.ended(model)
    return curve


def main() -> None:
    flags = parser(__doc__, "real-model", repeats=2)
    flags.add_argument("--per-worker", type=int, default=16, help="texts per worker and step")
    flags.add_argument("--steps", type=int, default=8)
    args = flags.parse_args()
    from transformers import AutoTokenizer

    rank, workers = world().rank, world().size - 1
    folder = shared(begin(args))
    with contextlib.redirect_stdout(io.StringIO()):
        import this  # The Zen of Python, by Tim Peters.
    tokens = AutoTokenizer.from_pretrained(NAME)(codecs.decode(this.s, "rot13"))["input_ids"]
    data = TensorDataset(torch.tensor(tokens).unfold(0, TOKENS, 1).clone())
    work = Workload(build, loss_fn, data, args.per_worker * workers, args.seed, lr=1e-4)
    slowness, trace = [3.0] + [1.0] * (workers - 1), folder / "slowness.csv"
    if not rank:
        np.savetxt(trace, [slowness] * 2)
    slowed = {"inject": "measured", "slowdown": SLOWDOWN, "stragglers": f"trace:{trace}"}
    share = [work.batches(1)[0][: args.per_worker]] * 2
    _, base = peak_growth(lambda: plain(work, share, updates=not rank))
    peaks = []

    def measured(turn: int) -> Curve:
        curve, peak = peak_growth(lambda: train_bcgc(work, args.steps, route="relay", **slowed))
        peaks.append(peak)
        return curve

    delays = SLOWDOWN * np.array([slowness] * args.steps)
    with gloo_group():
        rivals = {"ours": measured, "DDP": lambda _: train_ddp(work, args.steps, delays)}
        (ours, theirs), peak = take_turns(rivals, args.repeats).values(), peaks[0]
    if not rank:
        alone, start = plain(work, work.batches(args.steps), updates=True), Curve()
        start.ended(build())
        extra = (peak - base) / start.weights.nbytes
        row = beside_ddp(theirs, ours, WARM_UP)
        row |= {"gap to one process": weight_gap(ours[0], alone)}
        row |= {"the weights moved by": weight_gap(start, alone)}
        row |= {"master, GB": peak[0] / 1e9, "master, models beyond": extra[0]}
        row |= {"worker, GB": peak[1:].max() / 1e9, "worker, models beyond": extra[1:].max()}
        report(folder, [row])


if __name__ == "__main__":
    main()
