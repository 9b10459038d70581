"""What the ranks of `gpu_trial.py` run: `gpu_parts.py PART DEVICE`.

Each part notes its figures as files in the current folder, and raises if one is out of bounds.
"""

from __future__ import annotations

import contextlib
import copy
import cProfile
import functools
import io
import itertools
import json
import os
import pstats
import signal
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional

import bcgc_mpi
from bcgc_mpi.cluster.host.environment import launched

PART, DEVICE = sys.argv[1:]
SIMULATED = DEVICE == "toy"
RANK = launched()[1]
if SIMULATED and PART not in ("compiled", "lightning", "trainer"):  # Those run on the CPU.
    import tests.ranks.accelerator  # noqa: F401

Batch = list[torch.Tensor]
#: The most that a gradient may differ from plain autograd's on the same whole batches.
BOUNDS = {torch.float32: 1e-4, torch.bfloat16: 2e-2, torch.float16: 5e-3}


def note(name: str, figures: Any) -> None:
    Path(f"{name}.json").write_text(json.dumps(figures))


def judge(name: str, errors: list[float], bound: float) -> None:
    note(name, {"worst error": max(errors), "bound": bound})
    if not all(error < bound for error in errors):
        raise AssertionError(f"{name}: the errors are {errors}, and must be under {bound}.")


def judge_sharing(name: str, master: bcgc_mpi.Master) -> None:
    """A right result proves nothing if rank 0 has computed it."""
    if not any(worker.share for worker in master.workers):
        raise AssertionError(f"{name}: the workers have computed nothing.")


def distance(found: Iterator[torch.Tensor], plain: Iterator[torch.Tensor]) -> float:
    ours, theirs = (torch.cat([t.detach().cpu().flatten() for t in s]) for s in (found, plain))
    return float((ours - theirs).norm() / theirs.norm())


def mlp(device: str) -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 2048), nn.Tanh(), nn.Linear(2048, 10)).to(device)


def batches(count: int) -> list[Batch]:
    return [[torch.randn(32, 64), torch.randint(10, (32,))] for _ in range(count)]


def cross_entropy(model: nn.Module, batch: Batch) -> torch.Tensor:
    return functional.cross_entropy(model(batch[0]), batch[1])


def step_error(master: bcgc_mpi.Master, model: nn.Module, twin: nn.Module) -> float:
    """Make one step of six batches. The `twin` is an eager model for plain autograd."""
    device = next(model.parameters()).device
    twin.load_state_dict(model.state_dict())
    model.zero_grad()
    twin.zero_grad()
    master.accumulate(six := batches(6))
    for batch in six:
        (cross_entropy(twin, [field.to(device) for field in batch]) / 6).backward()
    error = distance(*((weight.grad for weight in one.parameters()) for one in (model, twin)))
    with torch.no_grad():
        for weight in model.parameters():
            weight -= 0.1 * weight.grad
    return error


def exact(name: str, model: nn.Module, dtype: torch.dtype = torch.float32, **options: Any) -> None:
    device = next(model.parameters()).device
    with bcgc_mpi.connect(model, cross_entropy, **options) as master:
        if master:
            twin = mlp(str(device))
            errors = []
            for _ in range(6):  # Autocast keeps its copies of the weights until it is left.
                with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                    errors.append(step_error(master, model, twin))
            judge(name, errors, BOUNDS[dtype])
            judge_sharing(name, master)


def precisions() -> None:
    """Through device memory, and through the host's as between hosts."""
    for dtype, route in itertools.product(BOUNDS, ("auto", "relay")):
        exact(f"{str(dtype).removeprefix('torch.')}, {route}", mlp(DEVICE), dtype, route=route)


def compiled() -> None:
    """The second mode is that of CUDA graphs."""
    for mode in ("default", "reduce-overhead"):
        model = mlp("cpu" if SIMULATED else DEVICE)
        model.compile(**{"backend": "aot_eager"} if SIMULATED else {"mode": mode})
        exact(mode, model)


def beside_stock(name: str, train: Callable[[bool], nn.Module]) -> None:
    """`train(shared)` returns the trained model. The errors are in what training has changed."""
    models = [train(False)] if RANK == 0 else []
    models.append(train(True))
    if RANK == 0:
        start = list(mlp("cpu").parameters())
        changes = (map(torch.sub, model.cpu().parameters(), start) for model in models)
        judge(name, [distance(*changes)], 1e-3)


def lightning() -> None:
    import lightning as pl

    from bcgc_mpi.integrations.lightning import BcgcStrategy

    class Module(pl.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = mlp("cpu")

        def training_step(self, batch: Batch) -> torch.Tensor:
            return cross_entropy(self.model, batch)

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return torch.optim.SGD(self.parameters(), 0.1)

    def train(shared: bool) -> nn.Module:
        module = Module()
        trainer = pl.Trainer(
            accelerator="cpu" if SIMULATED else DEVICE,
            devices=1,
            strategy=BcgcStrategy() if shared else "auto",
            plugins=None if shared else pl.pytorch.plugins.environments.LightningEnvironment(),
            accumulate_grad_batches=4,
            max_epochs=1,
            barebones=True,
        )
        trainer.fit(module, torch.utils.data.DataLoader(batches(16), batch_size=None))
        return module.model

    beside_stock("weights", train)


def trainer() -> None:
    from bcgc_mpi.integrations.transformers import distribute  # isort: skip
    from transformers import Trainer, TrainingArguments

    class Model(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.model = mlp("cpu")

        def forward(self, inputs: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:
            return {"loss": cross_entropy(self.model, [inputs, labels])}

    def train(shared: bool) -> nn.Module:
        model = Model()
        data = [{"inputs": torch.randn(64), "labels": row % 10} for row in range(128)]
        arguments = TrainingArguments(
            "trained",
            gradient_accumulation_steps=4,
            num_train_epochs=1,
            optim="sgd",
            learning_rate=0.1,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=SIMULATED,
        )
        stock = Trainer(model, arguments, train_dataset=data)
        (distribute(stock) if shared else stock).train()
        return model.model

    beside_stock("weights", train)


def killed() -> None:
    """One of two workers is killed in the middle of a step."""
    Path(f"pid-{RANK}").write_text(str(os.getpid()))
    model = mlp(DEVICE)
    with bcgc_mpi.connect(model, cross_entropy) as master:
        if master:
            step = functools.partial(step_error, master, model, mlp(DEVICE))
            errors = []
            while sum(bool(worker.share) for worker in master.workers) < 2:
                errors.append(step())
            both = {worker.name for worker in master.workers}
            victim = int(Path("pid-2").read_text())
            threading.Timer(0.005, os.kill, (victim, signal.SIGKILL)).start()
            while both <= {worker.name for worker in master.workers}:
                errors.append(step())
            judge("gradients", errors + [step() for _ in range(5)], BOUNDS[torch.float32])


class Gpt2(nn.Module):
    """GPT-2's smallest shape, with random weights and no dropout."""

    def __init__(self, words: int, length: int, width: int, layers: int) -> None:
        super().__init__()
        self.words = nn.Embedding(words, width)
        nn.init.normal_(self.words.weight, std=0.02)
        self.places = nn.Parameter(torch.zeros(length, width))
        block = nn.TransformerEncoderLayer(
            width, width // 64, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
        )
        self.blocks = nn.ModuleList(copy.deepcopy(block) for _ in range(layers))
        self.norm = nn.LayerNorm(width)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(length))

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        hidden = self.words(tokens) + self.places
        for block in self.blocks:
            hidden = block(hidden, self.mask, is_causal=True)
        return functional.linear(self.norm(hidden), self.words.weight)


def next_word(model: nn.Module, tokens: torch.Tensor) -> torch.Tensor:
    with torch.autocast(tokens.device.type, torch.bfloat16):
        logits = model(tokens[:, :-1])
        return functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


@contextlib.contextmanager
def profiled(name: str) -> Iterator[None]:
    """Note where this rank's own thread spends its time. Waits for the device are among that."""
    with cProfile.Profile() as profile:
        yield
    pstats.Stats(profile, stream=(text := io.StringIO())).sort_stats("tottime").print_stats(25)
    note(name, [line for line in text.getvalue().splitlines() if line])


def gpt2() -> None:
    """Steps of plain training and of one worker with rank 0 take turns, on the same model."""
    words, length, *shape = (100, 16, 64, 2) if SIMULATED else (50257, 1024, 768, 12)
    turn_count = 5 if SIMULATED else 15
    torch.manual_seed(0)
    model = Gpt2(words, length, *shape).to(DEVICE)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, fused=not SIMULATED)

    def plain(some: list[torch.Tensor]) -> None:
        for tokens in some:
            (next_word(model, tokens.to(DEVICE)) / len(some)).backward()

    def seconds(backward: Callable[[list[torch.Tensor]], object], count: int) -> float:
        some = [torch.randint(words, (8, length + 1)) for _ in range(count)]
        started = time.perf_counter()
        optimizer.zero_grad()
        backward(some)
        optimizer.step()
        torch.get_device_module(DEVICE).synchronize(DEVICE)
        return time.perf_counter() - started

    for route in ("auto", "direct"):
        with bcgc_mpi.connect(model, next_word, route=route) as master:
            for count in (1, 4) if master else ():
                turns = [
                    (seconds(master.accumulate, count), seconds(plain, count))
                    for _ in range(turn_count)
                ][3:]
                ratios = sorted(ours / theirs for ours, theirs in turns)
                judge_sharing("gpt2", master)
                figures = {
                    "weights": sum(weight.numel() for weight in model.parameters()),
                    "plain seconds": statistics.median(theirs for _, theirs in turns),
                    "time over plain": statistics.median(ratios),
                    "least and most": [ratios[0], ratios[-1]],
                }
                note(f"{count} x 8 sequences, {route}", figures)
    unchecked = bcgc_mpi.connect(model, next_word, check=False)
    with profiled(f"profile of rank {RANK}"), unchecked as master:
        for _ in range(2 * turn_count if master else 0):
            seconds(master.accumulate, 1)


if __name__ == "__main__":
    globals()[PART]()
