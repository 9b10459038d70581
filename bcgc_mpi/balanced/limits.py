"""The limits on a balanced round's passes: which rows each worker may get, and how many."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.modules.conv import _ConvNd

from bcgc_mpi.balanced.scheduling.routes import NO_LINKS, Route
from bcgc_mpi.balanced.scheduling.sizes import HEADROOM, Sizes
from bcgc_mpi.balanced.scheduling.zones import Span
from bcgc_mpi.cluster.master.rounds import MasterSide
from bcgc_mpi.cluster.protocol import Timing
from bcgc_mpi.options import DEFAULT_MICRO_BATCH
from bcgc_mpi.passes.batch import Batch, Cuts
from bcgc_mpi.passes.compiling import has_compiled_modules
from bcgc_mpi.passes.objective import Call
from bcgc_mpi.passes.samples.ring import marks

# Loading limits the passes if it takes this share of their time.
_NEARLY = 0.8
# With no graph to keep, so many times the samples fit. Before any training, so many are assumed to.
_WITHOUT_GRAPH = 4
_ASSUMED_TO_FIT = 16
# Where each new shape has a price, the usual size has about so many grains. It is a small one for a
# convolution, and a large one under `torch.compile` or `cudnn.benchmark`.
_GRAINS = 16
_DEAR_GRAINS = 8


class Limits:
    """Turns the user's sizes, and what passes have shown so far, into the scheduler's `Sizes`.

    A pass of the *usual* size has an even share of the batch, unless the user has set another.
    """

    def __init__(self, side: MasterSide) -> None:
        self._side = side
        model = side.model.layout.model
        #: The most samples of a pass, if the user or the plan has chosen that.
        self.chosen: int | None = None
        #: The same for an evaluation, which a plan does not speak of.
        self.chosen_to_evaluate: int | None = None
        #: Any of several workers may compute each row. Otherwise each has a fixed share.
        self.on_demand = True
        # A convolution's kernel is built and kept for each new shape. With every size allowed, a
        # small CNN's passes take a sixth longer, and its heap keeps growing.
        self._convolves = any(isinstance(layer, _ConvNd) for layer in model.modules())
        #: The rows of a pass of the usual size, in the present round.
        self.usual = 0
        #: The model is compiled, or a worker has compiled something.
        self._compiled = has_compiled_modules(model)
        #: A pass of the usual size has ended, which would have compiled if any does.
        self._ran_usual_size = False
        #: In the latest step, the passes took little longer than reading their samples does.
        self._loading_is_the_limit = False

    @property
    def runs_eagerly(self) -> bool:
        """Whether it is known by now that passes run no compiled code."""
        return self._ran_usual_size and not self._compiled

    def pass_ended(self, timing: Timing, usual_size: bool) -> None:
        self._compiled |= timing.compiled
        self._ran_usual_size |= usual_size

    def step_ended(self, counted: Sequence[Timing]) -> None:
        loading = sum(timing.loading for timing in counted)
        self._loading_is_the_limit = loading > _NEARLY * sum(timing.seconds for timing in counted)

    def rows_held(self, cuts: Cuts, call: Call) -> dict[int, list[Span]]:
        """Return the rows of such a batch that each rank may compute."""
        holdings = self._side.holdings
        if not call.gradient or cuts.whole:
            return {rank: [(0, cuts.rows)] for rank in holdings.spans}
        rows: dict[tuple[tuple[float, float], ...], list[Span]] = {}
        keys = cuts.keys if cuts.placed and (holdings.shipped or self.on_demand) else None
        for spans in set(map(tuple, holdings.spans.values())):
            if keys is None:
                ends = marks(spans, cuts.rows)
            else:
                ends = keys.searchsorted(marks(spans, self._side.model.samples))
            rows[spans] = [(start, stop) for start, stop in ends.tolist() if start < stop]
        return {rank: rows[tuple(spans)] for rank, spans in holdings.spans.items()}

    def usual_samples(self, batch: Batch) -> int:
        """Return the usual size of a pass. By default it fits wherever one of DDP's does."""
        size = batch.cuts.size
        even = math.ceil(size / self._side.members.seats)
        if not batch.call.gradient:
            trained = self._side.largest_pass or _ASSUMED_TO_FIT
            return min(even, self.chosen_to_evaluate or _WITHOUT_GRAPH * trained)
        # A fixed share of the data has a few rows more or less than an even share of the batch.
        return self.chosen or min(even if self.on_demand else size, DEFAULT_MICRO_BATCH)

    def settle(self, batch: Batch, workers: int, route: Route, pace: np.ndarray) -> Sizes:
        """Set the usual size for this round, and return its limits.

        `route` is the one that passes can hide, and `pace` each worker's seconds for a row.
        """
        cuts = batch.cuts
        self._compiled |= self._side.members.compiled
        if cuts.whole:
            self.usual = -(-cuts.rows // max(workers, 1))
            # Only the last of a pass's batches can hide the sum, which the scheduler cannot know.
            route = route if self.usual == 1 else NO_LINKS
            return Sizes(self.usual, row_cost=cuts.row_cost, whole=True, route=route)
        samples = self.usual_samples(batch)
        if batch.call.gradient:
            self._side.largest_pass = max(self._side.largest_pass, samples)
        self.usual = largest = cuts.rows_for(samples)
        least = 1
        shapes_are_dear = self._compiled or torch.backends.cudnn.benchmark
        if self._loading_is_the_limit and pace.max() < 2 * pace.min():
            # A row that another worker has read ahead would be read twice, so each keeps to its
            # own, unless one is twice as slow.
            least = largest
        elif self._ran_usual_size and not shapes_are_dear and self._is_even_share(batch, samples):
            largest = int(HEADROOM * largest)
        grain = 1
        if shapes_are_dear or self._convolves:
            grain = grain_of(self.usual, _DEAR_GRAINS if shapes_are_dear else _GRAINS)
        return Sizes(largest, least, grain, cuts.row_cost, route=route)

    def _is_even_share(self, batch: Batch, samples: int) -> bool:
        """Return whether the usual size is the default one, which no setting or memory limits."""
        limited = self.chosen or self._side.members.fits < math.inf
        small = samples < DEFAULT_MICRO_BATCH
        return batch.call.gradient and self.on_demand and small and not limited


def grain_of(usual: int, grains: int) -> int:
    """Return about the usual size over so many `grains`: a divisor of it, if one is near."""
    most = max(usual // grains, 1)
    return next((size for size in range(most, most // 2, -1) if usual % size == 0), most)
