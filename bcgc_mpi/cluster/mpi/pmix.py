"""What ULFM leaves to Open MPI's launcher: killing ranks, and noticing a death before MPI starts.

Neither MPI nor mpi4py has a call for these, so this goes below Python. The structures are those
of the PMIx standard.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from ctypes import POINTER, byref, c_char, c_char_p, c_int, c_size_t, c_uint16, c_uint32, c_void_p

from bcgc_mpi.cluster.host.environment import deliver_output, launched

_BOOLEAN = 1
_TEXT = 3
_PROCESS_INFO = 38
_ARRAY = 39
#: A process in a higher state has ended.
_UNTERMINATED = 15
_ONE = c_size_t(1)


class _Process(ctypes.Structure):
    """`pmix_proc_t`, as far as it is used here."""

    _fields_ = (("namespace", c_char * 256), ("rank", c_uint32))


class _ProcessInfo(ctypes.Structure):
    """`pmix_proc_info_t`, as far as it is used here."""

    _fields_ = (
        *(("process", _Process), ("host", c_char_p), ("program", c_char_p)),
        *(("pid", c_int), ("status", c_int), ("state", ctypes.c_uint8)),
    )


class _Array(ctypes.Structure):
    """`pmix_data_array_t`, as far as it is used here."""

    _fields_ = (("kind", c_uint16), ("size", c_size_t), ("items", POINTER(_ProcessInfo)))


class _Value(ctypes.Structure):
    """`pmix_value_t`, as far as it is used here."""

    _fields_ = (("kind", c_uint16), ("array", POINTER(_Array)))


class _Info(ctypes.Structure):
    """`pmix_info_t`, as far as it is used here."""

    _fields_ = (("key", c_char * 512), ("flags", c_uint32), ("value", _Value))


class _Query(ctypes.Structure):
    """`pmix_query_t`, as far as it is used here."""

    _fields_ = (("keys", POINTER(c_char_p)), ("qualifiers", c_void_p), ("count", c_size_t))


class Launcher:
    """Asks Open MPI's launcher, through PMIx, which ranks have ended, and to kill some."""

    def __init__(self, library: str) -> None:
        """`library` is any that is linked with PMIx."""
        self._pmix = ctypes.CDLL(library)
        self._job = os.environ["PMIX_NAMESPACE"].encode()
        self._pmix.PMIx_Info_create.restype = c_void_p

    def _info(self, key: bytes, value: object, kind: int) -> c_void_p:
        info = c_void_p(self._pmix.PMIx_Info_create(_ONE))
        self._pmix.PMIx_Info_load(info, key, value, c_uint16(kind))
        return info

    def kill(self, ranks: Iterable[int]) -> None:
        order = self._info(b"pmix.jctrl.kill", byref(ctypes.c_bool(True)), _BOOLEAN)
        for rank in ranks:
            self._pmix.PMIx_Job_control(
                byref(_Process(self._job, rank)), _ONE, order, _ONE, None, None
            )

    def ended(self) -> set[int]:
        """Return the ranks that this host's daemon knows to have ended."""
        keys = (c_char_p * 2)(b"pmix.qry.ptable", None)
        found = POINTER(_Info)()
        count = c_size_t()
        query = _Query(keys, self._info(b"pmix.nspace", self._job, _TEXT), 1)
        if self._pmix.PMIx_Query_info(byref(query), _ONE, byref(found), byref(count)) or not found:
            return set()
        if (
            found[0].value.kind != _ARRAY
            or (table := found[0].value.array[0]).kind != _PROCESS_INFO
        ):
            return set()
        return {
            info.process.rank for info in table.items[: table.size] if info.state > _UNTERMINATED
        }

    @contextlib.contextmanager
    def watching_the_start(self) -> Iterator[None]:
        """With ULFM the job outlives a rank, and MPI_Init would wait for that rank for ever."""
        started = threading.Event()
        watch = threading.Thread(target=self._watch, args=(started,), daemon=True)
        watch.start()
        yield
        started.set()
        watch.join()

    def _watch(self, started: threading.Event) -> None:
        (_, rank, size) = launched()
        pause = 2.0
        while not started.wait(pause):
            pause = min(pause * 1.5, 30)
            if ended := self.ended():
                alive = set(range(size)) - ended
                time.sleep(0 if rank == min(alive) else 3)  # One voice is enough.
                print(
                    f"error: Rank {min(ended)} ended before MPI had started, so the job cannot "
                    "begin. If it left no message, see whether its host ran out of memory.",
                    file=sys.stderr,
                )
                deliver_output()
                self.kill(alive - {rank})
                os._exit(1)


def start_mpi(library: str, thread_level: int) -> None:
    """Start MPI without the interpreter's lock, which mpi4py would keep from the watch."""
    ctypes.CDLL(library).MPI_Init_thread(None, None, thread_level, byref(c_int()))
