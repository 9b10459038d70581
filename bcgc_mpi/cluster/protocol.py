"""Every message between the ranks of a job. `channel.py` derives the encoding from the fields.

A *session* is one `connect`, and a *round* one attempt at a step; both count over the whole job.
A worker answers each *request* once, in order, and gets a step only when none is outstanding.
Messages from one rank to another arrive whole and in order. What is pickled here comes from the
job's own ranks, for which MPI trusts the network, or from guests that have shown the key.
"""
# fmt: off

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, dataclass_transform

MASTER = 0
NOBODY = -1
Bytes: TypeAlias = Any  # Bytes or an array of them. They travel with no copy.

@dataclass_transform()
class Message:
    answered = False  # Whether it is a request, which gets a `Ready` or a `Done`.
    def __init_subclass__(cls) -> None:
        dataclass(cls)

class InRound(Message):
    round: int

class Timing(NamedTuple):  # A worker's passes for one request.
    samples: float = 0
    passes: int = 0
    seconds: float = 0
    cpu: float = 0
    longest: float = 0
    loading: float = 0  # The seconds that its loading processes need for as many samples.
    compiled: bool = False  # Then the times say nothing about the worker.

# ---- The job and its sessions
class Announce(Message):  # To a worker, before any session: what `train` is to do.
    pickled: Bytes
class Hello(Message):  # To the master: the worker has entered the session.
    session: int
    json: str  # A `Greeting`. As JSON, any release can read another's version from it.
    digests: Bytes  # Of the worker's state.
class Stop(Message):  # To a worker: the session ends, or the whole job.
    job: bool
class Left(Message):  # To the master: the worker has left the session, or its script has ended.
    session: int
    job: bool
class Exit(Message):  # To a worker, last of all: whether all are there to call MPI_Finalize.
    finalize: bool

# ---- Guests
class Leaving(Message):  # To the master: the guest has had notice, and is to get no further step.
    pass
class Dismiss(Message):  # To a guest: it is to go. With a text, it has been refused for that cause.
    text: str
class Introduce(Message):  # To a guest: see whether that other guest can be reached.
    rank: int
class Knock(Message):  # Between guests, there and `back`.
    back: bool
class Reaches(Message):  # To the master: the knock at that guest has come back.
    rank: int

# ---- Any step
class Setup(InRound):  # Request: take this part in a new plan.
    assignment: Bytes  # A pickled `Assignment`, with the data that the worker lacks.
    changes: Bytes  # What rank 0 has changed since the worker last heard.
    answered = True
class Step(InRound):  # A step begins.
    number: int
    delay: float  # Injected: seconds per unit of work, or wall time over CPU time.
    poll: float  # The longest nap between two looks for news.
    heartbeat: float  # The longest silence.
    quiet: float  # The step is unlikely to end sooner than this.
    usual: float  # How long steps have lately taken.
    kept: bool  # The worker has these weights already.
    weights: Bytes
    inputs: Bytes  # Pickled `StepInputs`.
    changes: Bytes  # What rank 0 has changed since the worker last heard.
    rows: Bytes  # Pickled: the rows of the sparse embeddings that have changed, if any have.
    coded: bool = False  # The worker computes its whole task now. Otherwise it waits for a `Pass`.
    answered: bool = False  # A coded step is, and one whose weights follow as `Weights`.
    chunk: int = 0  # If not 0, it is streamed in chunks of so many bytes: the worker keeps its sum.
    shared: str = ""  # Streamed: where the weights lie on this host or its devices, if they do.
    transfer: float = 0  # Streamed: the seconds that a stream takes, if passes are to hide it.
    gated: Bytes = b""  # Streamed: the weights that may arrive during the first pass, by number.
class Drop(InRound):  # The round is over for this worker. As a request, it asks for a sign of life.
    answered: bool = False
class Ready(InRound):  # The answer to any request but a `Pass`.
    finished: bool = False  # It has sent all of a coded step, or has a streamed step's weights.
    elapsed: float = 0  # Of a streamed step: how long its pass has computed meanwhile.
    timing: Timing = Timing()
class Heartbeat(InRound):  # A sign of life: if not `working`, only of the second thread.
    working: bool
class Failed(InRound):  # An exception on the worker.
    bad_input: bool
    out_of_memory: bool
    text: str
    slots: Bytes  # The samples of the pass that raised it, if one did.
class BrokeDown(Message):  # Its device has failed, so it does no more work in this job.
    cause: str
class OutOfMemory(InRound):
    samples: int
class Wrote(InRound):  # A pass has failed the look, so the round does not count.
    pickled: Bytes  # A `Written`.


# ---- A coded step
class Result(InRound):  # A block's coded partial derivatives, if they are small.
    block: int
    data: Bytes
class Outputs(InRound):  # The pickled `Output`s of a block's passes, ahead of the block.
    pickled: Bytes
class Offer(InRound):  # A large block is ready.
    block: int
class Grant(InRound):  # The answer to an offer. If it is `needed`, its bare bytes follow.
    block: int
    needed: bool

# ---- A balanced step
class Pass(InRound):  # Request: compute some of the batch.
    number: int
    usual_size: bool
    inputs: Bytes  # Pickled `PassInputs`.
    answered = True
class Done(InRound):  # The answer to a `Pass`. With no pass in its timing, it was skipped.
    number: int
    timing: Timing = Timing()
    gradient: Bytes = b""  # Unless the step is streamed. An evaluation sends the tally's end.
    outputs: Bytes = b""  # As in `Outputs`.
    rows: Bytes = b""  # Pickled: the gradients of the sparse embeddings.
    revised: bool = False  # A gradient has changed after it may have left in a gathering.
    first_uses: Bytes = b""  # The trained tensors' numbers in order of use, if that is news.
class Keep(InRound):  # Streamed: whether to add that pass to the worker's sum.
    number: int
    counted: bool
class Feed(InRound):  # Streamed: pass the weights on to that rank.
    target: int
class Gather(InRound):  # Streamed: send the sum to that rank; if `fed`, added to one that comes in.
    gathering: int
    target: int  # With `NOBODY`, it only stops sending an earlier gathering.
    fed: bool
    passes: Bytes = b""  # The numbers of unreported passes to include, each layer once it is final.
class Weights(InRound):  # A chunk, from the master or a worker.
    index: int
    data: Bytes
class PartialSum(InRound):  # A chunk, to the master or a worker.
    gathering: int
    index: int
    data: Bytes
class SharedSum(InRound):  # Its whole sum lies at that address on the master's host.
    gathering: int
    address: str
    tally: Bytes = b""  # Only if the address is on a device, where the tally is not.
class Unshared(InRound):  # It cannot share device memory with the master.
    cause: str
class Probe(Message):  # Measures a link. The worker sends it back.
    number: int
    data: Bytes

Request: TypeAlias = Setup | Step | Drop | Pass
ForTransfers: TypeAlias = Grant | Keep | Feed | Gather | Weights | PartialSum
ForGuest: TypeAlias = Dismiss | Introduce | Knock
ToWorker: TypeAlias = Announce | Stop | Exit | Request | Probe | ForTransfers | ForGuest
OfSums: TypeAlias = PartialSum | SharedSum | Unshared
ForStep: TypeAlias = Ready | OutOfMemory | Result | Outputs | Offer | Done | OfSums
FromMember: TypeAlias = Heartbeat | Failed | BrokeDown | Probe | Wrote | Leaving | Reaches | ForStep
ToMaster: TypeAlias = Hello | Left | FromMember
