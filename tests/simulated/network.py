"""The simulated `Transport`, `Clock` and `Host`: links of a given speed, which can be cut."""

import collections
import contextlib
import hashlib
import math
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from bcgc_mpi.cluster.channel import HEAD_TAG, KINDS
from bcgc_mpi.cluster.transport.interface import Machine

# As in MPI, a longer message is read from the sender's buffer only when the receiver takes it.
EAGER = 8192
# The seconds that a call of `send` takes, and those until the others learn of a death.
SENDING, NOTICING = 2e-6, 0.01


@dataclass(eq=False)
class Request:
    source: int
    target: int
    buffer: object
    #: Of a send: when its last byte can be there. Of a receive: the send that it has matched.
    arrives: float = math.inf
    send: object = None
    done: bool = False


class Network:
    """Each rank has one link, which carries `rate` bytes per second in each direction."""

    def __init__(self, turns, rate, latency, woken):
        ranks = len(turns.due)
        self.turns, self.latency, self.woken = turns, latency, woken
        self.rates = [rate] * ranks
        #: Each is (ranks, ranks, start, end): nothing passes between the two sets meanwhile.
        self.cuts = []
        #: Called with the sender, the receiver and the type of each message.
        self.on_message = lambda source, target, kind: None
        #: Of every send so far: its time, ends, tag and length, and a message's numbers.
        self.digest = hashlib.sha256()
        self.bytes_sent = [0] * ranks
        self.sends = collections.defaultdict(collections.deque)
        self.receives = collections.defaultdict(collections.deque)
        self._outgoing, self._incoming = [0.0] * ranks, [0.0] * ranks

    def carry(self, source, target, tag, buffer):
        length, now = len(buffer), self.turns.now
        head = bytes(buffer) if tag == HEAD_TAG else b""
        self.digest.update(repr((now, source, target, tag, length, head)).encode())
        self.bytes_sent[source] += length
        leaves = self._outgoing[source] = (
            max(now, self._outgoing[source]) + length / self.rates[source]
        )
        self._incoming[target] = max(leaves, self._incoming[target] + length / self.rates[target])
        self._incoming[target] = max(self._incoming[target], now + length / self.rates[target])
        request = Request(source, target, buffer, self._incoming[target] + self.latency)
        if length <= EAGER:
            request.buffer, request.done = bytes(buffer), True
        if waiting := self.receives[source, target, tag]:
            waiting.popleft().send = request
        else:
            self.sends[source, target, tag].append(request)
        if head:
            self.on_message(source, target, KINDS[head[1 + 8 * head[0]]])
        return request

    def has_arrived(self, send):
        now, ends = self.turns.now, (send.source, send.target)
        if send.arrives > now:
            return False
        if not send.done and any(start <= now < end for start, end in self.turns.frozen[ends[0]]):
            return False
        return not any(
            start <= now < end and any(a in ours and b in theirs for a, b in (ends, ends[::-1]))
            for ours, theirs, start, end in self.cuts
        )


class SimulatedClock:
    def __init__(self, turns):
        self._turns, self.busy = turns, 0.0

    def now(self):
        return self._turns.now

    def cpu_seconds(self):
        return self.busy

    def sleep(self, seconds):
        self._turns.sleep_until(self._turns.now + seconds)


class SimulatedBackground:
    """It polls while the loss calls `Cluster.compute`, as a second thread would."""

    def __init__(self, poll):
        self.poll, self.delay = poll, None

    def start(self, delay):
        self.delay = delay

    def stop(self):
        self.delay = None

    def close(self):
        self.poll = self.delay = None


class AtOnce(Executor):
    def submit(self, function):
        future = Future()
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)
        return future


class SimulatedTransport:
    threads_allowed = True

    def __init__(self, network, rank, everyone, size):
        self._network, self._turns, self._everyone = network, network.turns, everyone
        self.rank, self.size = rank, size
        self.guests = [] if rank == 0 and size < len(network.rates) else None
        self.always_woken = network.woken
        self._wake_ups, self._waits, self._last_arrival = [], False, 0.0

    @property
    def dead(self):
        known = self._turns.now - NOTICING
        return {rank for rank, when in enumerate(self._turns.killed_at) if when <= known}

    def send(self, buffer, rank, tag):
        # Only rank 0 has a way both to MPI's ranks and to the guests.
        assert 0 in (rank, self.rank) or (rank < self.size) == (self.rank < self.size)
        self._turns.sleep_until(self._turns.now + SENDING)  # A fault may strike between two parts.
        request = self._network.carry(self.rank, rank, tag, buffer)
        self._last_arrival = request.arrives
        return request

    def receive(self, buffer, rank, tag):
        request = Request(rank, self.rank, buffer)
        if sends := self._network.sends[rank, self.rank, tag]:
            request.send = sends.popleft()
        else:
            self._network.receives[rank, self.rank, tag].append(request)
        return request

    def finished(self, request):
        if request is None:
            return None
        send = request.send
        lost = send and not send.done and self._turns.killed_at[send.source] <= self._turns.now
        if send and not (request.done or lost) and self._network.has_arrived(send):
            memoryview(request.buffer)[:] = memoryview(send.buffer)
            request.done = send.done = True
        return request.done or (None if self.dead & {request.source, request.target} else False)

    def _first(self, tag):
        queues = (
            self._network.sends[source, self.rank, tag] for source in range(len(self._everyone))
        )
        arrived = [queue for queue in queues if queue and self._network.has_arrived(queue[0])]
        return min(arrived, key=lambda queue: queue[0].arrives, default=None)

    def take(self, buffer, tag):
        if (queue := self._first(tag)) is None:
            return None
        send = queue.popleft()
        buffer[: len(send.buffer)] = send.buffer
        return send.source

    def waiting(self, tag):
        return self._first(tag) is not None

    def wake(self, rank):
        if self.always_woken:
            other = self._everyone[rank]
            other._wake_ups.append(self._last_arrival)
            if other._waits:
                self._turns.due[rank] = min(self._turns.due[rank], self._last_arrival)

    def wait(self, seconds):
        self._waits = True
        self._turns.sleep_until(min([self._turns.now + seconds, *self._wake_ups]))
        self._waits = False
        later = [when for when in self._wake_ups if when > self._turns.now]
        woken, self._wake_ups = len(later) < len(self._wake_ups), later
        return woken

    def is_near(self, rank):
        return False


class SimulatedHost:
    def __init__(self, rank):
        self._name = f"host-{rank}"
        self.meanwhile = SimulatedBackground(None)

    def background(self, poll):
        self.meanwhile = SimulatedBackground(poll)
        return self.meanwhile

    def executor(self):
        return AtOnce()

    def machine(self):
        return Machine(self._name, self._name, "", "simulated", [0], 1, 1)

    def busy_seconds(self):
        return 0.0

    def in_session(self):
        return contextlib.nullcontext()

    def give_way(self, niceness):
        pass
