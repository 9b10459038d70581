"""How small and how large a balanced round's passes may be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.modules.conv import _ConvNd

from bcgc_mpi.balancing.routes import NO_LINKS, Route
from bcgc_mpi.balancing.sizes import Sizes, grain_of, with_headroom
from bcgc_mpi.gradients.compiling import has_compiled_modules
from bcgc_mpi.runtime.master.pass_sizes import PassSizes
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.protocol import Timing

# Loading limits the passes if it takes this share of their time.
_NEARLY = 0.8


class Limits:
    """Turns the user's sizes, and what passes have shown so far, into the scheduler's `Sizes`.

    A pass of the *usual* size has an even share of the batch, unless the user has set another.
    """

    def __init__(self, model: torch.nn.Module, sizes: PassSizes) -> None:
        self._sizes = sizes
        # A convolution's kernel is built and kept for each new shape. With every size allowed, a
        # small CNN's passes take a sixth longer, and its heap keeps growing.
        self._convolves = any(isinstance(one, _ConvNd) for one in model.modules())
        #: The rows of a pass of the usual size, in the present round.
        self.usual = 0
        #: The model is compiled, or a pass has been seen to compile.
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
        self._loading_is_the_limit = loading > _NEARLY * sum(one.seconds for one in counted)

    def settle(self, round: Round, workers: int, route: Route, pace: np.ndarray) -> Sizes:
        """Set the usual size for this round, and return its limits.

        `route` is the one that passes can hide, and `pace` each worker's seconds for a row.
        """
        batch = round.batch
        cuts = batch.cuts
        if cuts.whole:
            self.usual = -(-cuts.rows // max(workers, 1))
            # Only the last of a pass's batches can hide the sum, which the scheduler cannot know.
            route = route if self.usual == 1 else NO_LINKS
            return Sizes(self.usual, row_cost=cuts.row_cost, whole=True, route=route)
        self.usual = largest = cuts.rows_for(self._sizes.of(round.plan, batch))
        least = 1
        ladder = self._compiled or torch.backends.cudnn.benchmark
        if self._loading_is_the_limit and pace.max() < 2 * pace.min():
            # A row that another worker has read ahead would be read twice, so each keeps to its
            # own, unless one is twice as slow.
            least = largest
        elif self._ran_usual_size and not ladder and self._sizes.are_even_shares(round.plan, batch):
            largest = with_headroom(largest)
        grain = grain_of(self.usual) if self._convolves else 1
        return Sizes(largest, least, ladder, cuts.row_cost, route=route, grain=grain)
