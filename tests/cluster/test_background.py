import threading

import pytest

from bcgc_mpi.cluster.host.background import PollingThread


def test_an_exception_on_the_second_thread_reaches_the_first_and_polling_can_go_on():
    polled, answers = threading.Semaphore(0), [None, KeyError("on the second thread")]

    def poll():
        polled.release()
        if answer := answers.pop():
            raise answer

    thread = PollingThread(poll)
    thread.start(0)
    assert polled.acquire(timeout=30)
    with pytest.raises(KeyError, match="on the second thread"):
        thread.stop()
    thread.start(0)
    assert polled.acquire(timeout=30)
    thread.stop()
    thread.close()
