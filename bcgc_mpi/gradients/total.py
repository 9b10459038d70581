"""The master's sum of decoded blocks, and its way into the model."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from bcgc_mpi.gradients.layout import Layout, Slot, add_scaled
from bcgc_mpi.gradients.objective import gradient_hooks
from bcgc_mpi.gradients.rows import Rows, summed


def means(sums: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The loss, and each metric that anything was counted for."""
    counted = {name: pair for name, pair in sums.items() if name == "loss" or abs(pair[1]) > 1e-6}
    return {name: total / (count or 1) for name, (total, count) in counted.items()}


class Total:
    """One step's gradient on rank 0, summed from the workers' results until it is applied.

    A *tally* travels with the gradient: see `Layout`.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._tally = np.zeros(layout.tally)
        self._gradient = np.zeros(layout.flat_size, layout.dtype)
        self.clear()

    def clear(self) -> None:
        self._tally.fill(0)
        #: Their sum is the gradient of the loss's sum, over the batch's number of samples.
        self._terms: list[np.ndarray] = []
        #: The same for each tensor that travels by rows.
        self._rows: dict[int, list[Rows]] = {}

    @property
    def _own(self) -> np.ndarray:
        if not (self._terms and self._terms[0] is self._gradient):
            self._gradient.fill(0)
            self._terms.insert(0, self._gradient)
        return self._gradient

    def refer_to(self, slot: Slot, raw: np.ndarray) -> None:
        """Add a whole result that stays as it is until the step has ended, with no copy."""
        tally, gradient = slot.views(raw)
        self._tally += tally
        self._terms.append(gradient)

    def add_rows(self, pickled: bytes) -> None:
        """Add one pass's gradients for the tensors that travel by rows."""
        for number, rows in pickle.loads(pickled).items():
            self._rows.setdefault(number, []).append(rows)

    def add_counted(self, counted: np.ndarray) -> None:
        """Add what passes with no gradient gave."""
        self._tally[self._layout.loss_at :][: len(counted)] += counted

    def add(self, slot: Slot, results: Sequence[tuple[np.ndarray, float]]) -> None:
        """Add the weighted results. They cancel in their own precision, in the first's buffer."""
        (first, factor), *rest = results
        with np.errstate(all="ignore"):
            for own in slot.views(first) if factor != 1 else ():
                own *= factor
            tally, gradient = slot.views(first)
            for raw, weight in rest:
                for own, other in zip((tally, gradient), slot.views(raw), strict=True):
                    add_scaled(own, other, weight)
            self._tally[: slot.tally] += tally
            self._own[slot.start : slot.stop] += gradient

    @np.errstate(all="ignore")
    def add_chunk(self, slot: Slot, offset: int, raw: np.ndarray) -> None:
        """Add the tally of a result, or the part of its gradient that starts at that byte."""
        if not offset:
            self._tally += raw.view(np.float64)
        else:
            values = raw.view(slot.dtype)
            self._own[(offset - 8 * slot.tally) // values.itemsize :][: len(values)] += values

    @property
    def samples(self) -> int:
        """How many have been added."""
        return round(self._tally[self._layout.loss_at + 2])

    @property
    def sums(self) -> dict[str, tuple[float, float]]:
        """The sum and the count of the loss and of each metric."""
        layout = self._layout
        total, count, _, *rest = self._tally[layout.loss_at : layout.statistics_at].tolist()
        pairs = zip(rest[::2], rest[1::2], strict=True)
        return {"loss": (total, count)} | dict(zip(layout.metrics, pairs, strict=True))

    @property
    def _count(self) -> float:
        """A batch with nothing to count gives its sum, which is usually 0."""
        return float(self._tally[self._layout.loss_at + 1]) or 1.0

    @np.errstate(all="ignore")
    def is_finite(self) -> bool:
        """Return whether the loss and the gradient are free of NaN and infinity."""
        sums = [torch.from_numpy(term).sum().item() for term in self._terms]
        sums += [rows.values.sum().item() for parts in self._rows.values() for rows in parts]
        return math.isfinite(self._tally[self._layout.loss_at] + sum(sums))

    def gradient(self) -> torch.Tensor:
        """Return the gradient of all trained tensors, as one dense vector."""
        parts = []
        for number, parameter in enumerate(self._layout.trained):
            mean = self._mean(number)
            parts.append(torch.zeros_like(parameter, device="cpu") if mean is None else mean)
        return torch.cat([part.to_dense().reshape(-1) for part in parts])

    def _mean(self, number: int) -> torch.Tensor | None:
        """Return one tensor's gradient on the host, or None if no pass has given it one."""
        layout = self._layout
        shape = layout.trained[number].shape
        # An approximate code gives the samples weights that need not sum to a whole number.
        scale = float(self._tally[layout.loss_at + 2]) / self._count
        if number in layout.tables:
            return summed(self._rows[number], shape) * scale if number in self._rows else None
        dense, sparse = (self._tally[2 * number : 2 * number + 2] > 0.5).tolist()
        if not (dense or sparse):
            return None
        first, *rest = (torch.from_numpy(term[layout.places[number]]) for term in self._terms)
        total = first + rest[0] if rest else first.clone()
        for term in rest[1:]:
            total += term
        if abs(scale - 1) > 1e-9:
            total.mul_(scale)
        return total.view(shape) if dense else total.view(shape).to_sparse(1)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def apply(self) -> None:
        """Add to each `.grad` as autograd would, and update the running statistics."""
        hooked = []
        for number, parameter in enumerate(self._layout.trained):
            if (mean := self._mean(number)) is None:
                continue
            if mean.dtype != parameter.dtype or not parameter.is_cpu:
                mean = mean.to(parameter.device, parameter.dtype)
            dense = not mean.is_sparse
            if dense and not parameter.is_contiguous():  # Fused optimizers need its strides.
                mean = torch.empty_like(parameter).copy_(mean)
            if gradient_hooks(parameter):
                hooked.append((parameter, mean))
            elif parameter.grad is None:
                parameter.grad = mean
            elif parameter.grad.is_sparse and dense:
                parameter.grad = mean + parameter.grad
            else:
                parameter.grad += mean
        self._update_statistics()
        if hooked:  # Autograd runs the hooks, and adds what they return.
            torch.autograd.backward([own for own, _ in hooked], [mean for _, mean in hooked])

    def _update_statistics(self) -> None:
        """One update per step, by each buffer's rule."""
        layout, samples = self._layout, self.samples
        start = layout.statistics_at
        for rule, buffer in zip(layout.rules.values(), layout.statistics(), strict=True):
            own = self._tally[start : start + buffer.numel()]
            start += buffer.numel()
            # A NaN must not outlive its step.
            if not np.isnan(own).any() if rule == "first" else own.any() and np.isfinite(own).all():
                value = torch.from_numpy(own / (samples if rule == "mean" else 1)).view(
                    buffer.shape
                )
                value = value if rule == "first" else value + buffer.cpu().double()
                buffer.copy_(
                    (value if buffer.is_floating_point() else value.round()).to(buffer.dtype)
                )
