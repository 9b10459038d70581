"""Tests a script's word that its batches may be cut anywhere, since people err."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from bcgc_mpi.errors import InputError, in_brief
from bcgc_mpi.library.checking.comparison import Comparison, Difference, Untestable, Way
from bcgc_mpi.library.checking.sandbox import Sandbox
from bcgc_mpi.notices import log
from bcgc_mpi.passes.batch import Cuts
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.passes.samples.ring import marks
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.watch import Written

#: Returns the samples in some slots of the batch.
Take = Callable[[np.ndarray], Part]

# Unequal, since the mean of equal parts' means can be right by chance.
_CUTS = (0.2, 0.5)
# A comparison has as many samples as a worker's pass, and at least so many rows if they fit.
_LEAST_ROWS = 64


def contradiction(difference: Difference) -> InputError:
    """Return the error for a batch that may be cut, and gives another result if it is."""
    return InputError(
        'The batch is cut anywhere, as cut="always", lengths, multiple_of and a coded plan ask. '
        f"But then {difference.finding}. {difference.remedy}. This step is not applied."
    )


def refuse_batch_norm(model: nn.Module) -> None:
    """Raise `InputError` if a layer would take its statistics from a part of the batch."""
    for name, layer in model.named_modules():
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
            finding = f"the {type(layer).__name__} {name} takes its statistics from each part alone"
            raise contradiction(Difference(finding))


def compare(sandbox: Sandbox, take: Take, cuts: Cuts, usual: int, fits: int) -> None:
    """Raise `InputError` if cutting some of the batch's samples changes the result."""
    slots, way = select(cuts, usual, fits)
    try:
        samples = sandbox.read(functools.partial(take, slots))
        difference = Comparison(sandbox, samples, way).difference()
    except Untestable as reason:
        refuse_if_only_parts_fail(sandbox, take, slots, cuts.size)
        log.info("The cut stands as it is declared, untested, since %s.", reason)
    else:
        if difference:
            raise contradiction(difference)


def refuse_if_only_parts_fail(sandbox: Sandbox, take: Take, slots: np.ndarray, size: int) -> None:
    """Raise `InputError` if the loss fails on these slots, and works on all of that `size`."""

    def failure(slots: np.ndarray) -> str:
        try:
            loss = sandbox.run(functools.partial(take, slots)).loss
        except Written:
            return ""
        except Exception as error:
            return in_brief(error)
        return "" if loss.tensor.isfinite() else "it is not finite"

    if len(slots) < size and (cause := failure(slots)) and not failure(np.arange(size)):
        finding = f"the loss fails on {len(slots)} of the batch's {size} samples ({cause})"
        remedy = (
            "If neighbours in the batch belong together, pass their number as multiple_of. If it "
            "is a mean over samples that some parts lack, return (sum, count). Or leave the cut out"
        )
        raise contradiction(Difference(finding, remedy))


def select(cuts: Cuts, usual: int, fits: int) -> tuple[np.ndarray, Way]:
    """Return the slots of the whole batch or of rows from all over it, and a way to cut those.

    A worker's pass has the `usual` samples, and none may have more than `fits`. Two rows are the
    least that can be cut.
    """
    wanted = max(cuts.rows_for(usual), _LEAST_ROWS)
    count = min(wanted, max(cuts.rows_for(fits), 2), cuts.rows)
    # Evenly spaced rows could all fall on the same phase of a pattern, such as the even ones.
    rows = np.sort(np.random.default_rng(0).permutation(cuts.rows)[:count])
    rows[[0, -1]] = 0, cuts.rows - 1
    slots = np.sort(np.concatenate(cuts.passes(rows)))
    stretches = np.split(rows, np.unique(np.clip(marks(_CUTS, count), 1, count - 1)))
    return slots, [
        slots.searchsorted(slots_of_pass)
        for rows in stretches
        for slots_of_pass in cuts.passes(rows)
    ]


@contextlib.contextmanager
def without_dropout(model: nn.Module, graph: Graph) -> Iterator[None]:
    """Meanwhile torch's own dropout layers are off, so that the rest can be compared."""
    layers = [
        layer
        for layer in model.modules()
        if isinstance(layer, _DropoutNd | nn.MultiheadAttention) and layer.training
    ]
    try:
        _set_mode(layers, graph, training=False)
        yield
    finally:
        _set_mode(layers, graph, training=True)


def _set_mode(layers: Sequence[nn.Module], graph: Graph, training: bool) -> None:
    for layer in layers:
        layer.training = training
        if node := graph.node_of(vars(layer)):  # No pass has written that.
            node.parts = node.read()
