"""Computes a trainer's next batches together, while its loop on rank 0 takes them one by one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from bcgc_mpi.backend.nested import fields_of
from bcgc_mpi.errors import InputError
from bcgc_mpi.library.port.computing import Computing, Staleness
from bcgc_mpi.library.port.step_loss import RETURNED, Item, StepLoss, Window
from bcgc_mpi.notices import Notices
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.samples.uncut import UncutBatch
from bcgc_mpi.passes.sums import add_to_grad
from bcgc_mpi.state.graph import graph_of

if TYPE_CHECKING:
    from bcgc_mpi.library.step import Workers

# So many batches for each worker are evaluated ahead.
_EVALUATED_AHEAD = 4
# Looking ahead ends once so many groups in a row have gone stale.
_MOST_STALE = 2

#: Returns up to so many of the batches that will follow the present one.
Upcoming = Callable[[int], list[Item]]


class Taken(NamedTuple):
    """One batch's step, which a worker has run and rank 0 has replayed."""

    #: For the framework to backpropagate, if the step has one.
    loss: torch.Tensor | None
    returned: Any


@dataclasses.dataclass
class _Group:
    """Batches that were computed together, and how far the framework has got with them."""

    batches: list[UncutBatch]
    values: dict[str, Any]
    #: Of each batch with its arguments, as they were.
    digests: list[object]
    outputs: list[Output]
    #: In training: the step's number, and the sum of the batches' gradients times `multiplier`.
    step: int | None
    gradients: dict[torch.Tensor, torch.Tensor]
    multiplier: float
    #: For each batch that has been taken, what the framework has backpropagated into its loss.
    slopes: list[float] = dataclasses.field(default_factory=list)

    def loss(self, place: int) -> torch.Tensor | None:
        entry: Any = self.outputs[place].entries["value"]
        return entry.value


class Lookahead:
    """Gives a framework each batch's loss and effects as if it had just computed them itself.

    When asked for the first batch of an optimizer's step, it has the workers compute all of them,
    whole. Each loss is a proxy, and the last one's backward pass adds the gradient of all.
    A result is *stale* if its batch, its arguments or the model have changed in between. Then the
    gradient of the batches before it is computed again, as things were, and the rest anew.
    """

    def __init__(self, engine: Workers, loss: StepLoss) -> None:
        self._engine = engine
        self._computing = Computing(engine, loss.unread)
        self._loss = loss
        self._group: _Group | None = None
        self._latest_step: int | None = None
        self._notices = Notices()
        #: For training (True) and evaluation: how many groups in a row have gone stale, and whether
        #: batches are now taken one at a time.
        self._stale = {True: 0, False: 0}
        self._in_turn = {True: False, False: False}
        #: What the framework has last divided a batch's loss by, apart from its scaler.
        self._slope: float | None = None

    def train(
        self, item: Item, values: dict[str, Any], upcoming: Upcoming, window: Window
    ) -> Taken | None:
        """Return the batch's step, or None if the framework must run that here.

        In that case, call `computed_here` afterwards.
        """
        if not self._is_next(item, values, training=True):
            items = [item] if self._in_turn[True] else [item, *upcoming(window.left)]
            self._engine.batches.step = window.done  # The trainer may have resumed.
            multiplier = window.scale * (self._slope or 1 / window.usual)
            self._group = self._compute(items, values, window.done + len(items), multiplier)
            if (
                self._group
                and window.usual < self._engine.batches.workers
                and not self._in_turn[True]
            ):
                self._tell_of_idle_workers(self._group.batches[0].samples, window.usual)
        if (group := self._group) is None:
            return None
        place = len(group.slopes)
        returned = self._take(group)
        if (value := group.loss(place)) is None:
            self._settle_if_complete(group, place)
            return Taken(None, returned)
        leaf = value.detach().cpu().clone().requires_grad_()
        leaf.register_hook(functools.partial(self._backpropagated, group, place, window.scale))
        return Taken(leaf.clone(), returned)

    def computed_here(self, window: Window, loss: torch.Tensor | None) -> None:
        """Note a training batch that the framework has computed itself."""
        self._computing.computed_here(window.done + 1, 0.0 if loss is None else loss.mean().item())

    def evaluate(self, item: Item, values: dict[str, Any], upcoming: Upcoming) -> Taken | None:
        """The same as `train`, for a step that computes no gradient."""
        if not self._is_next(item, values, training=False):
            ahead = (
                0 if self._in_turn[False] else _EVALUATED_AHEAD * self._engine.batches.workers - 1
            )
            self._group = self._compute([item, *upcoming(ahead)], values, None, 1.0)
        if (group := self._group) is None:
            return None
        returned = self._take(group)
        self._settle_if_complete(group, len(group.slopes) - 1)
        return Taken(None, returned)

    def take_turns(self, training: bool, cause: str) -> None:
        """From now on compute one batch at a time, and say why."""
        if not self._in_turn[training]:
            self._in_turn[training] = True
            kind = "A step's batches" if training else "An evaluation's batches"
            self._notices.warn(
                f"{kind} are computed one after another, by one worker at a time, since {cause}."
            )

    def _tell_of_idle_workers(self, size: int, usual: int) -> None:
        workers = self._engine.batches.workers
        samples = size * usual
        fitting = (
            divisor for divisor in range(samples // workers, 0, -1) if samples % divisor == 0
        )
        smaller = next(fitting, 1)
        if self._engine.loop.cut != "never":
            self._notices.warn(
                f"A trainer's batches stay whole, so only {usual} of {workers} workers can be "
                f"busy. Use {self._loss.settings.format(smaller, samples // smaller)}, which "
                f"keeps the {samples} samples of each step.",
                about="idle",
            )

    def _compute(
        self, items: list[Item], values: dict[str, Any], step: int | None, multiplier: float
    ) -> _Group | None:
        among = len(items) if step is not None and step == self._latest_step else 0
        self._latest_step = step
        batches = [
            self._engine.batches.uncut(dataclasses.replace(item, place=place, among=among))
            for place, item in enumerate(items)
        ]
        digests = [None, *(_digest(item, values) for item in items[1:])]
        # The library takes the mean of the batches' losses.
        weights = [multiplier * len(items)] * len(items)
        shared = self._computing.share(batches, values | {"weights": weights}, step)
        if shared is None:
            return None
        outputs = shared.result.outputs
        return _Group(batches, values, digests, outputs, step, shared.gradients, multiplier)

    def _take(self, group: _Group) -> Any:
        """Replay the next batch's step, and return what that has returned."""
        returned: list[Any] = []
        output = group.outputs[len(group.slopes)]
        group.slopes.append(0.0)
        self._engine.replay(output, self._loss.outside() | {RETURNED: returned})
        return returned[0]

    def _is_next(self, item: Item, values: dict[str, Any], training: bool) -> bool:
        """Return whether the next result in line is this batch's. If not, settle that group."""
        group = self._group
        if group is None:
            return False
        place = len(group.slopes)
        if place < len(group.batches) and training == (group.step is not None):
            stale: Staleness | None = Staleness("the batch, its order or its arguments")
            if group.digests[place] == _digest(item, values):
                stale = self._computing.staleness(group.outputs)
            if stale is None:
                return True
            self._stale[training] += not stale.is_learnt
            if self._stale[training] >= _MOST_STALE:
                self.take_turns(training, f"a hook changes {stale.name} between two of them")
        self._settle(group)
        return False

    def _backpropagated(self, group: _Group, place: int, scale: float, slope: torch.Tensor) -> None:
        if group is not self._group:
            raise InputError(
                "A batch's loss was backpropagated twice, or after a later batch had begun. Call "
                "backward once for each loss, before the next one is computed."
            )
        group.slopes[place] += float(slope)
        self._slope = abs(float(slope)) / scale or None
        self._settle_if_complete(group, place)

    def _settle_if_complete(self, group: _Group, place: int) -> None:
        if place + 1 == len(group.batches):
            if place:
                self._stale[group.step is not None] = 0
            self._settle(group)

    def _settle(self, group: _Group) -> None:
        """End the group: add the gradient of the batches that the framework has taken."""
        self._group = None
        taken = len(group.slopes)
        slopes = {
            slope for place, slope in enumerate(group.slopes) if group.loss(place) is not None
        }
        if group.step is None or not any(slopes):
            return
        gradients = group.gradients
        group.gradients = {}
        if taken < len(group.batches) or len(slopes) > 1:
            values = group.values | {"weights": [slope * taken for slope in group.slopes]}
            gradients = self._computing.again(group.batches[:taken], values, group.step).gradients
        elif (factor := slopes.pop() / group.multiplier) != 1:
            for gradient in gradients.values():
                gradient.mul_(factor)
        add_to_grad(gradients)


def same_batch(batch: Any, other: Any) -> bool:
    """Return whether two batches have the same content, wherever their tensors are."""
    return _digest(Item(batch, {}), {}) == _digest(Item(other, {}), {})


def _digest(item: Item, values: dict[str, Any]) -> object:
    return graph_of({"all": _plain([item.batch, item.own, values])}).digests("")


def _plain(value: Any) -> Any:
    """A framework may build a batch's containers anew as it moves its tensors."""
    if (fields := fields_of(value)) is None:
        return value
    return {key: _plain(part) for key, part in fields.items()}
