import os
import sys
import threading
import time

from bcgc_mpi.runtime.transport.environment import deliver_output


def test_output_is_read_before_an_abort(monkeypatch):
    reading, writing = os.pipe()
    started = threading.Event()

    def slow_launcher():
        time.sleep(0.3)
        started.set()
        os.read(reading, 100)

    launcher = threading.Thread(target=slow_launcher)
    with os.fdopen(writing, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        stream.write("a traceback")
        launcher.start()
        deliver_output()
        waited = started.is_set()
    launcher.join()
    os.close(reading)
    assert waited
