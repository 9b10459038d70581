"""The master: hands out the parameters, and decodes each block from the first results to arrive."""

from __future__ import annotations

import collections
import contextlib
import statistics
import time
from collections.abc import Iterator

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log
from bcgc_mpi.gradients.data import WholeData
from bcgc_mpi.gradients.layout import Layout, signature
from bcgc_mpi.gradients.passes import Objective, uses_batch_statistics
from bcgc_mpi.gradients.reference import gradient_error
from bcgc_mpi.gradients.task import schedule
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.options import Options
from bcgc_mpi.runtime.briefing import Briefing, device_for
from bcgc_mpi.runtime.crew import Crew
from bcgc_mpi.runtime.dispatch import Dispatcher
from bcgc_mpi.runtime.injection import Injection
from bcgc_mpi.runtime.intake import Round
from bcgc_mpi.runtime.messages import Order
from bcgc_mpi.runtime.observer import Observer
from bcgc_mpi.runtime.paces import Paces
from bcgc_mpi.runtime.roster import Peer
from bcgc_mpi.runtime.steering import Steering, given_stragglers
from bcgc_mpi.runtime.wire import Kind, Parcel, Pool, Wire
from bcgc_mpi.timing import Timing


class Coordinator:
    """Rank 0's side of a session."""

    def __init__(self, wire: Wire, objective: Objective, data: WholeData, options: Options) -> None:
        self._wire, self._objective, self._options = wire, objective, options
        self.observer = Observer()
        self.step = 0
        self._signature = signature(objective.model)
        self._adopt(Layout(objective.model))
        workers = wire.world.size - 1
        stragglers = given_stragglers(options)
        self.injection = Injection(options, stragglers, workers)
        normalised = uses_batch_statistics(objective.model)
        self.steering = Steering(options, stragglers, workers, self._layout.size, normalised)
        self.steering.itemsize = self._layout.dtype.itemsize
        self.paces = Paces(workers)
        self.crew = Crew(
            wire,
            options.worker_timeout,
            (self._signature, data.ring.size),
            self._timed,
            lambda event: self.observer.event({"step": self.step} | event),
        )
        self._briefing = Briefing(wire, self.crew.roster, data, options)
        #: Lost during this step. One that answers and then stalls again must not hold it for ever.
        self._benched: set[int] = set()
        self._samples = data.ring.size
        self._recent: collections.deque[float] = collections.deque([0.01], maxlen=5)

    @contextlib.contextmanager
    def assembled(self) -> Iterator[None]:
        self.crew.assemble()
        roster, threads = self.crew.roster, torch.get_num_threads()
        for peer in roster.peers.values():
            device_for(self._options.device, 0, peer.hello["gpus"], str(peer))
        own = roster.master
        self._crowding = max(roster.sharing(own) / own.hello["core_count"], 1)
        self.steering.crowding = max(
            (roster.sharing(peer) / peer.hello["core_count"] for peer in roster.peers.values()),
            default=0,
        )
        share = own.hello["core_count"] // (roster.sharing(own) + 1)
        torch.set_num_threads(max(min(share, threads), 1))
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            self.steering.close()

    def backward(self, positions: np.ndarray | None) -> float:
        """One step. It is tried again, over the workers that answer, until it is decoded."""
        started = time.monotonic()
        self.step += 1
        self._benched.clear()
        if self._layout.outdated():
            self._follow_model()
        while not (round := self._attempt(positions)).done:
            pass
        seconds = time.monotonic() - started
        batch = self._samples if positions is None else len(positions)
        record = {"step": self.step, "loss": self._total.loss}
        if self._options.verify:
            record["gradient_error"] = self._verify(
                np.arange(batch) if positions is None else positions
            )
        started = time.monotonic()
        self._total.apply()
        self.steering.decoded(round, batch, self._poll)
        record["seconds"] = seconds + time.monotonic() - started
        self._recent.append(seconds)
        if self.observer.active:
            cpu = self.paces.cpu_per_sample * batch / len(round.ranks)
            predicted = self.injection.predicted(round.plan, self._delays, cpu)
            record |= {} if predicted is None else {"predicted_seconds": predicted}
            self.observer.step(record, round)
        return self._total.loss

    def _attempt(self, positions: np.ndarray | None) -> Round:
        crew, peers = self.crew, self.crew.roster.peers
        round = self._begin(self._samples if positions is None else len(positions))
        state, batch = self._pack(positions)
        waiting = [peers[rank] for rank in round.ranks]
        try:
            while True:
                for peer in [peer for peer in waiting if not peer.busy]:
                    if peer.version != round.version:
                        self._briefing.send(peer)
                    else:
                        self._order(peer, round, state, batch)
                        waiting.remove(peer)
                crew.listen()
                crew.intake.advance()
                if round.done or self._hopeless(round):
                    return round
                self.observer.waiting()
                if all(peer.busy for peer in waiting) or self._wire.pending:
                    self._nap(round, expecting=bool(waiting))
        finally:
            state.held, crew.round = False, None
            crew.intake.end()
            for rank in round.ranks:
                if peers[rank].busy and peers[rank].ordered[0] == round.number:
                    self._wire.tell(rank, Kind.DROP, round.number, round.version)
            if round.done:
                crew.roster.someone_finished(round.elapsed, first=not round.finished)

    def _begin(self, batch: int) -> Round:
        crew, briefing = self.crew, self._briefing
        crew.listen()
        crew.lose_silent()
        while not (ranks := crew.roster.answering()):
            self._wire.nap(0.02)
            self.observer.waiting()
            crew.listen()
            crew.lose_silent()
        ranks = tuple(rank for rank in ranks if rank not in self._benched) or ranks
        plan = self.steering.plan(ranks, self._layout.size)
        changed = not briefing.version or (plan, ranks) != (briefing.plan, briefing.ranks)
        if briefing.update(plan, ranks, self._layout):
            self._slots = self._layout.slots(briefing.task(0))
            crew.intake.pool = Pool()
        if changed:
            log.info("Step %d: the plan is %s.", self.step, plan)
            self.observer.planned(self.step, plan, ranks)
        self._total.clear()
        self._wire.rounds += 1
        self._delays = self.injection.delays(self.step, ranks)
        # A sliver of a step, so that polling costs neither time nor, on a crowded machine, cores.
        self._poll = min(max(statistics.median(self._recent) / 150, 50e-6 * self._crowding), 0.003)
        self._shortest = min(self._recent)
        self._uneven, self._warned = self.steering.probing, False
        dispatcher = Dispatcher(plan, batch, self.steering.overhead) if plan.on_demand else None
        crew.round = Round(
            self._wire.rounds, briefing.version, ranks, plan, self._slots, self._total, dispatcher
        )
        crew.intake.begin(crew.round)
        return crew.round

    def _pack(self, positions: np.ndarray | None) -> tuple[Parcel, bytes]:
        parcel = self._states.take(self._layout.state_bytes)
        if parcel not in self._views:
            self._views[parcel] = self._layout.views(parcel.raw)
        with torch.no_grad():
            for view, tensor in zip(self._views[parcel], self._layout.state(), strict=True):
                view.copy_(tensor)
        modes = bytes(module.training for module in self._layout.modules)
        return parcel, (b"" if positions is None else positions.tobytes()) + modes

    def _order(self, peer: Peer, round: Round, state: Parcel, batch: bytes) -> None:
        delay = self._delays[round.workers[peer.rank]]
        pulse = min(self.crew.roster.timeout / 5, 1.0)
        values = Order(self.step, delay, self._poll, pulse, 0.7 * self._shortest, self._uneven)
        state.transfers += self._wire.tell(
            peer.rank, Kind.ORDER, round.number, round.version, 0, values, [state.raw, batch]
        )
        peer.busy, peer.ordered = True, (round.number, time.monotonic())
        round.ordered[peer.rank] = round.elapsed
        round.messages += 1
        round.traffic += len(state.raw)

    def _nap(self, round: Round, expecting: bool) -> None:
        started, idle = time.monotonic(), not self._wire.moving
        if len(round.slots) == 1 and not (expecting or round.arrivals or self._wire.pending):
            # All are computing, and each look takes time from a worker that shares this core.
            quiet = max(0.9 * self._shortest - round.elapsed, self._shortest / 16)
            time.sleep(max(min(quiet, 0.02), self._poll))
        else:
            self._wire.nap(self._poll)
        round.idle += idle * (time.monotonic() - started)

    def _hopeless(self, round: Round) -> bool:
        """Whether to begin again: more workers are lost than the plan rides out."""
        roster = self.crew.roster
        if self.crew.lose_silent():
            self._benched |= (lost := {rank for rank in round.ranks if roster.peers[rank].lost})
            if len(lost) > round.plan.levels[0]:
                return True
        if round.finished or round.elapsed < roster.timeout:
            return False
        if not self._warned:
            self._warned = True
            log.warning("Step %d: no worker has finished in %.3g s.", self.step, round.elapsed)
        back = set(roster.answering()) - set(round.ranks)
        self._benched -= back  # They may do better.
        return bool(back)

    def _timed(self, peer: Peer, timing: Timing) -> None:
        self.paces.add(peer.rank, timing, self.steering.warming_up)
        self.steering.timed(peer, timing)

    def _adopt(self, layout: Layout) -> None:
        self._layout, self._total, self._states = layout, Total(layout), Pool()
        self._views: dict[Parcel, list[torch.Tensor]] = {}

    def _follow_model(self) -> None:
        """Parameters were frozen or unfrozen."""
        if signature(self._objective.model) != self._signature:
            raise InputError(
                "The model's layers or types have changed since connect(). Leave the with block, "
                "change the model on every rank, and connect again."
            )
        self._adopt(Layout(self._objective.model))

    def _verify(self, positions: np.ndarray) -> float:
        blocks = schedule(self._briefing.task(None), positions, self._uneven)
        error = gradient_error(
            self._total.gradient(),
            self._objective,
            self._layout,
            self._briefing.take,
            positions,
            (one.rows for passes in blocks for one in passes),
            (self._options.seed, self.step),
        )
        precision = max(torch.finfo(tensor.dtype).eps for tensor in self._layout.trained)
        if error > max(1e-3, 4 * precision):
            log.warning("Step %d: the gradient is %.2g from plain autograd's.", self.step, error)
        return error
