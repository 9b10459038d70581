"""Passes on rank 0 that leave no trace. They meet the same stand-ins as a worker's do."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch.overrides import TorchFunctionMode

from bcgc_mpi.backend.devices import release_memory, uses_tf32, without_tf32
from bcgc_mpi.backend.randomness import borrowed, drew_since, random_state, reseed
from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.passes.compiling import stance
from bcgc_mpi.passes.objective import Call, Loss, Objective, without_gradient_hooks
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.look import put_back
from bcgc_mpi.state.references import Unpickler, dumps
from bcgc_mpi.state.snapshot import Snapshot
from bcgc_mpi.state.stand_ins import Facts, StandIn
from bcgc_mpi.state.tape import Tape
from bcgc_mpi.state.values import objects_in
from bcgc_mpi.state.watch import Effects, Rules, Watch


class Trial(NamedTuple):
    """What a pass in the sandbox has given."""

    loss: Loss
    #: For each trained tensor, the gradient of the loss's sum, if it has one and that was wanted.
    gradients: list[torch.Tensor | None]
    effects: Effects
    #: It has drawn random numbers.
    random: bool
    #: The relative rounding error of its coarsest numbers.
    precision: float


class _Precision(TorchFunctionMode):
    """Notes the coarsest type of a pass's results. If `full`, no operation runs under autocast."""

    def __init__(self, device: torch.device, full: bool) -> None:
        super().__init__()
        self._kind = device.type if full and torch.amp.is_autocast_available(device.type) else ""
        self.epsilon = torch.finfo(torch.float16 if uses_tf32(device) else torch.float32).eps

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        casting = self._kind and torch.is_autocast_enabled(self._kind)
        with torch.autocast(self._kind, enabled=False) if casting else contextlib.nullcontext():
            result = function(*arguments, **keywords or {})
        if issubclass(type(result), torch.Tensor) and result.is_floating_point():
            self.epsilon = max(self.epsilon, torch.finfo(result.dtype).eps)
        return result


class Sandbox:
    """Runs the loss on rank 0. `sandboxed` makes one."""

    def __init__(self, objective: Objective, watch: Watch, call: Call) -> None:
        self.objective = objective
        self.call = call
        self.trained = [
            parameter for parameter in objective.network.parameters() if parameter.requires_grad
        ]
        self._watch = watch

    def read(self, take: Callable[[], Part]) -> Part:
        """Return the samples that `take` reads, as that may write to a data set too."""
        with self._watch.over_pass(0, thorough=False):
            reseed(0)
            return take()

    def run(
        self,
        take: Callable[[], Part],
        key: tuple[int, int, int] = (0, 0, 0),
        backward: bool = False,
        full_precision: bool = False,
    ) -> Trial:
        """Run one pass over a copy of some samples. Raises `Written` if it fails the look.

        It is seeded as a worker's is, by the `key` of the run's seed, the step and the first slot.
        """
        device = self.objective.device
        with contextlib.ExitStack() as stack:
            effects = stack.enter_context(self._watch.over_pass(key[2], thorough=False))
            stack.enter_context(torch.set_grad_enabled(self.call.builds_graph))
            stack.enter_context(
                without_tf32(device) if full_precision else contextlib.nullcontext()
            )
            stack.callback(self._clear_gradients)
            reseed(*key)
            before = random_state()
            samples = _as_it_would_arrive(take())
            with _Precision(device, full_precision) as precision:
                loss = self.objective.forward(samples, device, self.call)
            if backward and loss.tensor.requires_grad:
                (loss.tensor * loss.factor).backward()
            gradients = [parameter.grad for parameter in self.trained]
            random = drew_since(before)
        return Trial(loss, gradients, effects, random or bool(effects.drew), precision.epsilon)

    def _clear_gradients(self) -> None:
        for parameter in self.trained:
            parameter.grad = None


@contextlib.contextmanager
def sandboxed(objective: Objective, graph: Graph, rules: Rules, call: Call) -> Iterator[Sandbox]:
    """The graph must be up to date. Afterwards all is as it was, the random state too."""
    watch = Watch(graph, Tape())
    watch.rules = rules
    objective.watched_by(watch.tape)
    sandbox = Sandbox(objective, watch, _as_it_would_arrive(call))
    kind = objective.device.type
    with contextlib.ExitStack() as stack:
        stack.callback(release_memory, objective.device)
        for manager in (
            borrowed(),
            without_gradient_hooks(objective.network),
            stance("force_eager"),
        ):
            stack.enter_context(manager)
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))  # The call has its own.
        stack.enter_context(_weights_kept(sandbox.trained))
        stack.enter_context(_with_stand_ins(graph, watch.tape))
        stack.callback(_restore, Snapshot(graph))
        yield sandbox


def _as_it_would_arrive(value: Any) -> Any:
    """Return a copy that the loss may change. What a worker reads for itself need not pickle."""
    with contextlib.suppress(InputError):
        return pickle.loads(packed(value))
    return value


def _restore(snapshot: Snapshot) -> None:
    if lost := snapshot.restore():
        raise TrainingError(
            f"A pass that was only a check has written to {lost[0]}, which is too large to put "
            "back. Write it between steps, or pass check=False."
        )


@contextlib.contextmanager
def _weights_kept(weights: list[torch.nn.Parameter]) -> Iterator[None]:
    saved = [(weight, weight.grad, weight.detach().to("cpu", copy=True)) for weight in weights]
    for weight in weights:
        weight.grad = None
    try:
        yield
    finally:
        for weight, grad, values in saved:
            weight.grad = grad
            weight.data.copy_(values)


@contextlib.contextmanager
def _with_stand_ins(graph: Graph, tape: Tape) -> Iterator[None]:
    """Meanwhile rank 0 has a stand-in wherever a worker has one for good."""
    stand_ins = {
        node: StandIn(Facts(tape, (node.key, None), node.stand_in, (node.key, None)))
        for node in graph.nodes.values()
        if node.stand_in is not None
    }

    def value_of(key: int) -> Any:
        return stand_ins.get(graph.nodes[key], graph.nodes[key].value)

    def as_on_a_worker(part: Any) -> Any:
        if not any(graph.node_of(inner) in stand_ins for inner in objects_in(part)):
            return part
        return Unpickler(dumps(graph, part), value_of).load()

    real = {node: node.parts for holders in graph.parents(stand_ins).values() for node in holders}
    try:
        for node, parts in real.items():
            node.parts = list(map(as_on_a_worker, parts))
            put_back(node)
        yield
    finally:
        for node, parts in real.items():
            node.parts = parts
            put_back(node)
