"""Forward and backward passes over a worker's copy of the model."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.finished import FinishedGradients
from bcgc_mpi.gradients.layout import Layout, Spec, buffer_places
from bcgc_mpi.gradients.objective import Call, Loss, Objective
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.mirroring.digests import contents
from bcgc_mpi.samples.datasets import Part

# A buffer of up to this many bytes is compared after each pass, for writes through `.data`.
_MOST_COMPARED = 4096


class UnforeseenOutput(Exception):
    """A pass has written buffers or returned metrics that the layout has no place for."""

    def __init__(self, written: list[str], metrics: list[str]) -> None:
        self.news = {"written": written, "metrics": metrics}


def _fingerprint(buffer: torch.Tensor | None) -> Any:
    if buffer is None:
        return None
    if buffer.is_cpu and not buffer.is_sparse and buffer.nbytes <= _MOST_COMPARED:
        return contents([buffer])
    return id(buffer), buffer.is_inference() or buffer._version


class Replica:
    """A worker's copy of the model, which follows the state in `raw`."""

    def __init__(
        self, objective: Objective, spec: Spec, allocate: Callable[[int], np.ndarray]
    ) -> None:
        for parameter, trained in zip(objective.whole.parameters(), spec.trainable, strict=True):
            parameter.requires_grad_(trained)
            parameter.grad = None
        self._objective = objective
        self.layout = Layout(objective.whole, spec.written, spec.metrics, spec.by_rows)
        self.device = self.layout.trained[0].device
        self.host_bytes = allocate if self.device.type == "cpu" else devices.pinned
        self.raw = self.host_bytes(self.layout.state_bytes)
        views, count = self.layout.views(self.raw), len(self.layout.rules)
        self._statistics = views[:count]
        self._starts: list[torch.Tensor] = []
        #: By their numbers, where the weights of a device arrive on the host.
        self._copied: dict[int, torch.Tensor] = {}
        for number, view in zip(self.layout.places, views[count:], strict=True):
            parameter = self.layout.trained[number]
            if parameter.is_cpu:  # It then arrives where it is used.
                parameter.data = view.copy_(parameter.data)
            else:
                self._copied[number] = view
        self.watch()

    def watch(self) -> None:
        """From now on, the buffers that no pass is known to write must stay as they are."""
        places = buffer_places(self.layout.model).items()
        self._constant = [
            (name, buffers, key, _fingerprint(buffers[key]))
            for name, (buffers, key) in places
            if name not in self.layout.written
        ]

    def load_weights(self, numbers: Iterable[int]) -> None:
        """Take up these trained tensors, which have arrived in `raw`."""
        for number in numbers if self._copied else ():
            if number in self._copied:
                self.layout.trained[number].data.copy_(self._copied[number])

    def spoil_weights(self) -> None:
        """Make a device's weights NaN until they are loaded. The CPU's are `raw` itself."""
        for number in self._copied:
            self.layout.trained[number].data.fill_(math.nan)

    def load(self, training: Sequence[int]) -> None:
        """Take up the statistics that have arrived, and each module's train or eval mode."""
        pairs = zip(self._statistics, self.layout.statistics(), strict=True)
        self._starts = [view.to(buffer.device) for view, buffer in pairs]
        for module, mode in zip(self.layout.modules, training, strict=True):
            if module.training != mode:
                module.training = bool(mode)

    def reset(self) -> None:
        """Each pass starts from rank 0's statistics."""
        for buffer, start in zip(self.layout.statistics(), self._starts, strict=True):
            if buffer.shape == start.shape:
                buffer.data.copy_(start)

    def run(
        self,
        pieces: Sequence[Piece],
        take: Callable[[Piece], Part],
        call: Call,
        size: int,
        needed: Collection[int] | None = None,
        first_forward: contextlib.AbstractContextManager[None] | None = None,
        finished: FinishedGradients | None = None,
    ) -> Outcome:
        """Run each piece on the samples that `take` gives, in a step of `size` slots.

        Gradients are computed for the trained tensors that are `needed`. The first forward pass
        runs inside `first_forward`, and `finished` watches the last backward pass. It waits for the
        device.
        """
        trained, factor, counted, outputs = self.layout.trained, 0.0, [], []
        needed = range(len(trained)) if needed is None else needed
        # Reentrant activation checkpoints refuse `inputs`, so it is given only if it helps.
        some = [trained[index] for index in needed] if len(needed) < len(trained) else None
        try:
            for piece in pieces:
                samples = take(piece)
                self.reset()
                guard = first_forward if piece is pieces[0] else None
                with torch.set_grad_enabled(call.gradient), guard or contextlib.nullcontext():
                    loss = self._objective.forward(samples, self.device, call)
                    factor = factor or loss.factor
                    scaled = (
                        loss.tensor
                        if loss.factor == factor
                        else loss.tensor * (loss.factor / factor)
                    )
                watch = (
                    finished.watching(factor / size) if finished and piece is pieces[-1] else None
                )
                if call.gradient and scaled.requires_grad:
                    with watch or contextlib.nullcontext():
                        torch.autograd.backward(scaled, inputs=some)
                devices.synchronize(self.device)
                self._check_foreseen(loss)
                counted.append(self._counted(loss, piece, call, size))
                outputs += [Output(piece.slots, loss.outputs)] * bool(loss.outputs)
            gradients = {n: grad for n in needed if (grad := trained[n].grad) is not None}
        finally:  # The next forward pass can use their memory.
            for parameter in trained:
                parameter.grad = None
        return Outcome(gradients, factor / size, sum(counted[1:], counted[0]), outputs)

    def _check_foreseen(self, loss: Loss) -> None:
        layout = self.layout
        written = [
            name
            for name, own, key, fingerprint in self._constant
            if _fingerprint(own.get(key)) != fingerprint
        ]
        triples = zip(layout.rules, layout.statistics(), self._starts, strict=True)
        written += [name for name, now, start in triples if now.shape != start.shape]
        metrics = [name for name in loss.metrics if name not in layout.metrics]
        if written or metrics:
            raise UnforeseenOutput(written, metrics)

    def _counted(self, loss: Loss, piece: Piece, call: Call, size: int) -> np.ndarray:
        """Return the pass's part of the tally, from the loss's sum on."""
        layout = self.layout
        head = [loss.tensor.item() * loss.factor, loss.count, len(piece.slots)]
        for name in layout.metrics:
            head += loss.metrics.get(name, (0.0, 0.0))
        if not self._starts:
            return np.array(head)
        parts = []
        for rule, now, start in zip(
            layout.rules.values(), layout.statistics(), self._starts, strict=True
        ):
            part = now.detach() if rule == "first" else now.detach() - start
            parts.append(part.reshape(-1).to(self.device, self._tally_type))
        by_rule = {"mean": len(piece.slots), "sum": 1, "first": not piece.slots[0]}
        factors: dict[str, float] = {name: by_rule[rule] for name, rule in layout.rules.items()}
        if call.batches > 1:  # Rank 0 divides a mean by the size.
            shares = self._in_sequence(piece.later, call.batches)
            factors |= {name: size * share for name, share in shares.items()}
        weights = np.repeat(list(factors.values()), list(map(len, parts)))
        values = torch.cat(parts).cpu().numpy()  # One copy to the host for them all.
        return np.concatenate([head, weights * np.where(weights, values, 0)])

    def _in_sequence(self, later: int, batches: int) -> dict[str, float]:
        """Return how much of this pass's update of each running statistic is left at the end.

        In one process the batches update r in turn, as r ← (1 − m) r + m b. Here each starts from
        the same r, and the result is the same if its update is scaled by 1 − m for each later one.
        """
        starts = dict(zip(self.layout.rules, self._starts, strict=True))
        shares = {}
        for name, layer in self.layout.norm_layers.items():
            counter = name[: name.rfind(".") + 1] + "num_batches_tracked"
            before = int(starts[counter]) if counter in starts else 0
            now = int(layer.num_batches_tracked or 0)
            calls = max(now - before, 1)  # A layer may be used several times in a pass.
            if name == counter:
                shares[name] = 1.0
            elif layer.momentum is None:  # The plain mean of all batches so far.
                shares[name] = (before + calls) / (before + calls * batches)
            else:
                shares[name] = (1 - layer.momentum) ** (calls * later)
        return {name: share for name, share in shares.items() if name in starts}

    @property
    def _tally_type(self) -> torch.dtype:
        return torch.float32 if self.device.type == "mps" else torch.float64
