"""A worker's second thread. Over TCP a send advances only inside MPI calls, so it makes them."""

from __future__ import annotations

import threading
import time

from bcgc_mpi.cluster.transport.interface import Poll


class PollingThread:
    """The `Background` of a real process: a thread that sleeps unless it has been started."""

    def __init__(self, poll: Poll) -> None:
        self._poll = poll
        self._wanted = threading.Event()
        self._turn = threading.Lock()
        self._delay = 0.0
        self._closed = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def start(self, delay: float) -> None:
        self._delay = delay
        self._wanted.set()

    def stop(self) -> None:
        with self._turn:
            self._wanted.clear()
            error = self._error
            self._error = None
        if error is not None:
            raise error

    def close(self) -> None:
        with self._turn:
            self._closed = True
            self._wanted.set()
        self._thread.join()
        del self._poll  # It refers to its owner, whose buffers should be freed at once.

    def _run(self) -> None:
        while self._wanted.wait() and not self._closed:
            time.sleep(self._delay)
            with self._turn:
                if self._wanted.is_set() and not self._closed:
                    self._look()

    def _look(self) -> None:
        try:
            delay = self._poll()
        except BaseException as error:  # The first thread reports it, when its pass has ended.
            self._error = error
            delay = None
        if delay is not None:
            self._delay = delay
        else:
            self._wanted.clear()
