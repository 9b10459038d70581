"""Compares a loss over some samples whole and in parts, in all that the user can see."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bcgc_mpi.errors import in_brief
from bcgc_mpi.library.checking.sandbox import Sandbox
from bcgc_mpi.passes.outputs import Sums, added_up
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.state.watch import Written

#: One way to cut some samples: for each pass, their places among those samples.
Way = list[np.ndarray]

# So many numbers stand for each tensor's gradient.
_SKETCH = 61
# A tensor's gradient counts as at least this share of the largest. Some are zero but for rounding.
_FLOOR = 1e-2
# Rounding can also tip a ReLU or a maximum. So a difference must still be there with the weights
# shaken by this share, and be so many times as large as what the shaking itself changes.
_SHAKE = 2e-6
_BEYOND_SHAKING = 5

AFFECT_EACH_OTHER = (
    "So the samples of a batch affect each other. Pass a number such as cut=32 (--cut 32), which "
    "computes the loss on each piece of so many, or leave the cut out"
)
_UNEVEN_WEIGHTS = (
    "It is a sum, or a mean in which the samples weigh differently, such as one over tokens. "
    "Return (sum, count), or pass a number such as cut=32 (--cut 32)"
)


class Difference(NamedTuple):
    """What a cut changes, and what the user can do about that. Both are parts of sentences."""

    finding: str
    remedy: str = AFFECT_EACH_OTHER


class Untestable(Exception):
    """The comparison can tell nothing, for the reason in `args[0]`."""


class _Figures(NamedTuple):
    """What one pass has given."""

    sums: Sums
    #: A row for each trained tensor, which stands for the gradient of the loss's sum.
    sketches: np.ndarray
    outputs: dict[str, torch.Tensor]
    #: The relative difference that rounding explains: half of the digits of its coarsest numbers.
    tolerance: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.sums["loss"][0] + self.sketches.sum()))

    @property
    def weight(self) -> float:
        return self.sums["loss"][1] or 1


class Comparison:
    """Runs a loss on the same samples whole and in parts, in full precision."""

    def __init__(self, sandbox: Sandbox, samples: Part, way: Way) -> None:
        self._sandbox = sandbox
        self._samples = samples
        self._way = way
        whole = sandbox.objective.network
        self._names = [
            name for name, parameter in whole.named_parameters() if parameter.requires_grad
        ]

    @np.errstate(all="ignore")
    def difference(self) -> Difference | None:
        """Return what the cut changes, if anything. Raises `Untestable` or `Written`."""
        try:
            whole = self._run(self._samples)
        except (Untestable, Written):
            raise
        except Exception as error:
            raise Untestable(f"rank 0 cannot run the loss ({in_brief(error)})") from error
        if not whole.is_finite:
            raise Untestable("the loss or its gradient is not finite")
        try:
            parts = self._parts()
        except (Untestable, Written):
            raise
        except Exception as error:
            return Difference(f"the loss fails on a part of the batch ({in_brief(error)})")
        if not self._compare(whole, parts, 0.0):
            return None
        with self._shaken():
            shaken = self._run(self._samples)
            parts = self._parts()
        noise = np.linalg.norm(shaken.sketches - whole.sketches, axis=1) / whole.weight
        return self._compare(shaken, parts, _BEYOND_SHAKING * noise)

    def _parts(self) -> list[_Figures]:
        return [self._run(self._samples.take(rows)) for rows in self._way]

    def _run(self, samples: Part) -> _Figures:
        backward = self._sandbox.call.gradient
        trial = self._sandbox.run(lambda: samples, backward=backward, full_precision=True)
        if trial.random:
            raise Untestable("the loss is random")
        loss = trial.loss
        return _Figures(
            sums={"loss": (loss.tensor.item() * loss.factor, loss.count)} | loss.metrics,
            sketches=np.array([_sketch(gradient) for gradient in trial.gradients]),
            outputs={name: entry for name, entry in loss.outputs.items() if torch.is_tensor(entry)},
            tolerance=trial.precision**0.5,
        )

    @contextlib.contextmanager
    def _shaken(self) -> Iterator[None]:
        generator = torch.Generator().manual_seed(0)
        with contextlib.ExitStack() as restoring:
            for weight in self._sandbox.trained:
                factors = 1 + _SHAKE * torch.randn(weight.shape, generator=generator, device="cpu")
                restoring.callback(weight.data.copy_, weight.detach().clone())
                weight.data.mul_(factors.to(weight.device, weight.dtype))
            yield

    def _compare(
        self, whole: _Figures, parts: Sequence[_Figures], noise: np.ndarray | float
    ) -> Difference | None:
        remedy = _UNEVEN_WEIGHTS if _other_weights_would_do(whole, parts) else AFFECT_EACH_OTHER
        if not all(part.is_finite for part in parts):
            return Difference("the loss or its gradient is not finite in a part", remedy)
        sums = added_up(part.sums for part in parts)
        if finding := self._other_gradient(whole, parts, sums["loss"][1] or 1, noise):
            return Difference(finding, remedy)
        for name in whole.sums | sums:
            of_parts = [part.sums.get(name, (0.0, 0.0)) for part in parts]
            if finding := _other_mean(whole.sums.get(name, (0.0, 0.0)), of_parts, whole.tolerance):
                if name == "loss":
                    return Difference(f"the loss {finding}", remedy)
                remedy = "Return it as (sum, count), or compute it on rank 0 from per_sample rows"
                return Difference(f"the metric {name!r} {finding}", remedy)
        for name, expected in whole.outputs.items():
            for rows, part in zip(self._way, parts, strict=True):
                if not _same_rows(expected[rows], part.outputs.get(name), whole.tolerance):
                    return Difference(f"per_sample({name!r}) has other values in a part")
        return None

    def _other_gradient(
        self, whole: _Figures, parts: Sequence[_Figures], count: float, noise: np.ndarray | float
    ) -> str:
        expected = whole.sketches / whole.weight
        norms = np.linalg.norm(expected, axis=1)
        # Where the parts' gradients cancel, their rounding errors do not.
        sizes = np.maximum(
            norms, sum(np.linalg.norm(part.sketches, axis=1) for part in parts) / count
        )
        gaps = np.linalg.norm(sum(part.sketches for part in parts) / count - expected, axis=1)
        excess = gaps - whole.tolerance * np.maximum(sizes, _FLOOR * sizes.max()) - noise
        if excess.max() <= 0:
            return ""
        worst = int(excess.argmax())
        share = gaps[worst] / (norms[worst] or gaps[worst])
        return f"the gradient of {self._names[worst]} is about {share:.1%} from that of one pass"


def _other_weights_would_do(whole: _Figures, parts: Sequence[_Figures]) -> bool:
    """Return whether the whole's figures are a weighted mean of the parts', or their sum."""

    def mean(figures: _Figures) -> np.ndarray:
        return np.append(figures.sketches, figures.sums["loss"][0]) / figures.weight

    columns = np.array([mean(part) for part in parts if part.is_finite]).T
    if not (columns.size and whole.sketches.any()):
        return False
    weights = np.linalg.lstsq(columns, mean(whole))[0]
    sums = sum(mean(part) * part.weight for part in parts) / sum(part.weight for part in parts)
    # Other weights must explain all of the difference, however small that is beside the rest.
    bound = np.fmin(
        whole.tolerance * np.linalg.norm(mean(whole)), np.linalg.norm(sums - mean(whole)) / 10
    )
    explains = np.linalg.norm(columns @ weights - mean(whole)) < bound
    is_mean = abs(weights.sum() - 1) < whole.tolerance and weights.min() > whole.tolerance
    return bool(explains and (is_mean or np.allclose(weights, 1, atol=1e-2)))


def _other_mean(
    whole: tuple[float, float], parts: Sequence[tuple[float, float]], tolerance: float
) -> str:
    """Each is a sum and its count. Return how the parts' mean differs, or nothing."""
    totals, counts = np.array(parts).T
    found = totals.sum() / (counts.sum() or 1)
    expected = whole[0] / (whole[1] or 1)
    size = max(abs(expected), np.abs(totals).sum() / (counts.sum() or 1), _FLOOR)
    same = abs(found - expected) <= tolerance * size and bool(whole[1]) == bool(counts.sum())
    if same or np.array_equal(found, expected, equal_nan=True):
        return ""
    return f"is {found:.4g} and not {expected:.4g}"


def _same_rows(expected: torch.Tensor, found: torch.Tensor | None, tolerance: float) -> bool:
    """Rows of another shape are refused where the outputs are put together."""
    if found is None or found.shape != expected.shape:
        return found is not None
    expected = expected.cpu().double()
    found = found.cpu().double()
    finite = expected.isfinite()
    if not torch.equal(finite, found.isfinite()):
        return False
    return bool((expected - found)[finite].norm() <= tolerance * (expected[finite].norm() + _FLOOR))


@functools.lru_cache(maxsize=64)
def _signs(count: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count))


def _sketch(grad: torch.Tensor | None) -> np.ndarray:
    """Fold a gradient into a few sums with random signs, as a count sketch does.

    Every coordinate enters it, the sketch of a sum is the sum of the sketches, and distances stay
    about the same. So sketches can be compared in place of whole gradients.
    """
    sketch = np.zeros(_SKETCH)
    if grad is None:
        return sketch
    flat = grad.to_dense().reshape(-1)
    flat = flat.float() if flat.itemsize < 4 else flat
    rows = len(flat) // _SKETCH
    rest = flat[rows * _SKETCH :].cpu().numpy()
    sketch[: len(rest)] = rest
    if rows:
        signs = _signs(rows).to(flat.device, flat.dtype)
        sketch += (signs @ flat[: rows * _SKETCH].view(rows, _SKETCH)).cpu().numpy()
    return sketch
