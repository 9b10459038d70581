"""Trains until the file `stop` appears. It logs each step's gradient error and its workers."""

import json
import os
import sys
import time
from pathlib import Path

import torch
from torch import nn

import bcgc_mpi

HIDDEN = int(sys.argv[1]) if sys.argv[1:] else 16
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(16, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 3))


def loss_fn(model, batch):
    if "BAD_GPU" in os.environ:
        raise RuntimeError("CUDA error: uncorrectable ECC error encountered")
    time.sleep(0 if bcgc_mpi.is_master() else 0.01)
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


master = bcgc_mpi.start(
    model, loss_fn, out="run", resume=True, route="relay" if HIDDEN > 999 else "auto"
)
Path("master.pid").write_text(str(os.getpid()))
optimizer = torch.optim.SGD(model.parameters(), 0.01)
with open("log.jsonl", "a", buffering=1) as log:
    while not Path("stop").exists():
        batches = [(torch.randn(4, 16), torch.randint(3, (4,))) for _ in range(8)]
        mean = sum(loss_fn(model, batch) for batch in batches) / len(batches)
        plain = nn.utils.parameters_to_vector(torch.autograd.grad(mean, model.parameters()))
        optimizer.zero_grad()
        started = time.monotonic()
        master.accumulate(batches)
        seconds = time.monotonic() - started
        found = nn.utils.parameters_to_vector(weight.grad for weight in model.parameters())
        optimizer.step()
        busy = [worker.name for worker in master.workers if worker.share > 0.05]
        error = float((found - plain).norm() / plain.norm())
        print(json.dumps({"error": error, "busy": busy, "seconds": seconds}), file=log)
assert (
    abs(master.evaluate(iter(batches))["loss"] - sum(loss_fn(model, b) for b in batches) / 8) < 1e-5
)
sys.exit(int(Path("stop").read_text() or 0))
