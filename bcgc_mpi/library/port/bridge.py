"""What both trainers share: a call such as `fit` that every rank makes, and rank 0 leads."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import nn

from bcgc_mpi.backend.devices import device_of
from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.cluster import process
from bcgc_mpi.cluster.host.environment import local_rank
from bcgc_mpi.errors import TrainingError, in_brief
from bcgc_mpi.library.port.lookahead import Lookahead
from bcgc_mpi.library.port.step_loss import StepLoss, TrainerObjective
from bcgc_mpi.library.session import open_session
from bcgc_mpi.passes.objective import Objective

if TYPE_CHECKING:
    from bcgc_mpi.library.leading import Leading
    from bcgc_mpi.library.step import Workers

_END = "the end"
_UNSENDABLE = "The result cannot be sent to the workers ({})."


class Served(BaseException):
    """A worker has done its part, and leaves the framework's loop."""


class _Ending(NamedTuple):
    """How a call has ended on rank 0."""

    result: Any
    error: Exception | None
    #: What the framework's object is to have on every rank, and the model's tensors by name.
    state: Any
    tensors: dict[str, torch.Tensor]
    sessions: int


class Calls:
    """The options of one trainer's calls. All its training goes into one run folder."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._trained = False

    def options(self, training: bool, resuming: bool, seed: int) -> dict[str, Any]:
        """Return the arguments of `connect` for the next call. `seed` is the framework's."""
        options = {"seed": seed % 2**63} | self._options
        if not training:
            recording = ("out", "overwrite", "resume", "tensorboard")
            return {name: value for name, value in options.items() if name not in recording}
        if options.get("out") is not None and (self._trained or resuming):
            options |= {"resume": True, "overwrite": False}
        self._trained = True
        return options


class Session:
    """One call of `fit`, `train` or the like.

    Rank 0 runs the framework's loop. A worker runs it only as far as `open`, and serves from there.
    At the end every rank returns rank 0's result or raises its exception, and has its weights.
    """

    #: Whether this rank is inside such a call.
    running = False

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.job = process.start()
        #: On rank 0, once the session is open: what computes the batches.
        self.batches: Lookahead | None = None
        self._options = options
        self._exits = contextlib.ExitStack()
        self._model = nn.Module()
        self._ending: _Ending | None = None

    def open(self, model: nn.Module, loss: StepLoss, sync: Sequence[Any] = ()) -> None:
        """Connect. A worker serves until rank 0's call ends, and then raises `Served`."""
        self._model = model
        sync = [*self._options.get("sync", ()), *sync]
        if not any(parameter.requires_grad for parameter in model.parameters()):
            # A session needs something to train, even if it only evaluates.
            sync.append(nn.Parameter(torch.zeros(1, device=device_of(model))))
        options = {**self._options, "sync": sync}
        leading = self._exits.enter_context(opened(TrainerObjective, model, loss, options))
        if leading is None:
            raise Served
        self.batches = Lookahead(cast("Workers", leading.engine), loss)

    def run(
        self, call: Callable[[], Any], state: Callable[[], Any], adopt: Callable[[Any], None]
    ) -> Any:
        """Make the call. Each worker then gets to `adopt` rank 0's `state()`."""
        Session.running = True
        try:
            return self._lead(call, state) if self.job.is_master else self._follow(call, adopt)
        finally:
            Session.running = False

    def _follow(self, call: Callable[[], Any], adopt: Callable[[Any], None]) -> Any:
        with contextlib.suppress(Served), self._exits:
            call()
        with contextlib.suppress(Served):
            while self._ending is None:
                self.heard(_END)
        ending = self._ending
        assert ending is not None
        self.job.sessions = ending.sessions
        for name, tensor in self._tensors().items():
            if name in ending.tensors and tensor.shape == ending.tensors[name].shape:
                tensor.data.copy_(ending.tensors[name])
        if ending.state is not None:
            adopt(ending.state)
        if ending.error is not None:
            setattr(ending.error, process.RAISED_ON_MASTER, True)
            raise ending.error
        return ending.result

    def _lead(self, call: Callable[[], Any], state: Callable[[], Any]) -> Any:
        job = self.job
        sessions = job.sessions + 1
        result = error = None
        try:
            with self._exits:
                result = call()
        except Exception as caught:  # The script may catch it and go on, and so must the workers'.
            error = caught
        except BaseException:
            job.announce(None)
            raise
        job.sessions = sessions  # The workers may be in a session that rank 0 has never entered.
        job.stop_session()
        tensors = self._tensors().items()
        trained = {
            n: tensor
            for n, tensor in tensors
            if tensor.requires_grad or not isinstance(tensor, nn.Parameter)
        }
        try:
            ending = _Ending(result, error and _sendable(error), state(), trained, sessions)
            # A guest that comes later gets the weights with its first step.
            self.tell(_END, ending, for_later=ending._replace(tensors={}))
        except BaseException:
            job.announce(None)
            if error is None:
                raise
        if error is not None:
            raise error
        return result

    def _tensors(self) -> dict[str, torch.Tensor]:
        return dict([*self._model.named_parameters(), *self._model.named_buffers()])

    def tell(self, subject: str, value: Any = None, for_later: Any = None) -> None:
        """On rank 0: tell the workers something, while they do not serve."""
        brief = for_later and self.job.takes_guests
        later = (subject, packed(for_later, _UNSENDABLE)) if brief else None
        self.job.announce((subject, packed(value, _UNSENDABLE)), later)

    def heard(self, subject: str) -> None:
        """On a worker: wait until rank 0 tells of this. Raises `Served` if its call ends first."""
        while (news := self.job.announcement()) is not None:
            if news[0] == _END:
                self._ending = pickle.loads(news[1])
                raise Served
            if news[0] == subject:
                return
        raise SystemExit(0)  # Rank 0 has been interrupted, and says so itself.


def opened(
    kind: type[Objective], model: nn.Module, loss: Callable[..., Any], arguments: Mapping[str, Any]
) -> contextlib.AbstractContextManager[Leading | None]:
    """Return a session with these arguments of `connect`. A trainer brings its own batches."""
    options = dict(arguments)
    of_objective = {"collate_fn": None, "sync": (), "frozen": ()}
    given: Any = {name: options.pop(name, default) for name, default in of_objective.items()}
    return open_session(functools.partial(kind, model, loss, **given), {}, options)


def _sendable(error: Exception) -> Exception:
    """Return the exception, or a stand-in if it does not survive pickling."""
    with contextlib.suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    return TrainingError(f"Rank 0 has raised {in_brief(error)}")


def device_number(devices: int) -> int:
    """Return which of its host's devices this rank takes.

    The workers on a host have local ranks in a row, whatever their ranks in the job are. So none
    shares a device while another is free, and rank 0 shares one only if the workers take all.
    """
    return local_rank() % devices


@contextlib.contextmanager
def shadowed(owner: Any, **values: Any) -> Iterator[None]:
    """Meanwhile this one object has other methods or values under those names."""
    attributes = vars(owner)
    before = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            attributes.pop(name, None)
        attributes.update(before)


def missing(extra: str) -> ImportError:
    packages = "lightning" if extra == "lightning" else "transformers accelerate"
    return ImportError(
        f"bcgc_mpi.integrations.{extra} needs the extra `{extra}`. In a clone, run "
        f'`pip install ".[{extra}]"`, or else `pip install {packages}`.'
    )
