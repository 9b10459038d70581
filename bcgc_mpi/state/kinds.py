"""Chooses the kind of node for an object."""

from __future__ import annotations

import _thread
import array
import collections
import concurrent.futures
import functools
import gc
import io
import mmap
import queue
import random
import socket
import threading
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.randomness import GENERATORS
from bcgc_mpi.backend.tensors import is_ordinary
from bcgc_mpi.state import code, contents, holders
from bcgc_mpi.state.node import Node, Own
from bcgc_mpi.state.ownership import Ownership, is_machinery
from bcgc_mpi.state.stand_ins import Powers, StandIn

# Calls of these only report, so a worker notes them for rank 0: modules, and classes by package.
_REPORTING_MODULES = ("logging", "wandb", "mlflow")
_REPORTING_CLASSES = {
    ("logging", "Logger"),
    ("logging", "LoggerAdapter"),
    ("tensorboardX", "SummaryWriter"),
    ("torch", "SummaryWriter"),
    ("tqdm", "tqdm"),
    ("wandb", "Run"),
}
# What these lead to is outside the process's objects, so only rank 0 may use them.
_OUTSIDE = (threading.Thread, queue.Queue, queue.SimpleQueue, socket.socket)
# These have no state that a result could depend on.
_TOOLS = (
    *(concurrent.futures.Executor, _thread.LockType, threading.local),
    *(random.SystemRandom, torch.autocast),
)


def node_for(value: Any, ownership: Ownership) -> Node:
    """Return a new node for an object that is no plain value and no tuple."""
    kind: Any = type(value)
    if kind is StandIn:
        return Own(value)
    if issubclass(kind, type | types.ModuleType | types.FunctionType):
        return _node_of_code(value, ownership)
    if issubclass(kind, torch.Tensor):
        return contents.Tensor(value) if is_ordinary(value) else contents.Sealed(value)
    if issubclass(kind, np.ndarray):
        return _node_of_array(value)
    if issubclass(kind, io.IOBase):
        is_written = not value.closed and value.writable()
        return kept_on_rank_0(value, Powers.ANY_CALL) if is_written else Own(value)
    node_class, powers = _by_type(kind)
    if powers is not None:
        return kept_on_rank_0(value, powers)
    if node_class is holders.Instance and holders.base_of(kind) is None and _holds_others(value):
        return contents.Sealed(value)
    return node_class(value)


def kept_on_rank_0(value: Any, powers: Powers) -> Node:
    """Return the node of an object for which the workers have a stand-in."""
    node = Own(value)
    node.stand_in = powers
    return node


@functools.cache
def _by_type(kind: type) -> tuple[type[Node], Powers | None]:
    names = {(str(base.__module__).partition(".")[0], base.__name__) for base in kind.__mro__}
    base = holders.base_of(kind)
    if names & _REPORTING_CLASSES:
        return Own, Powers.ANY_CALL
    if issubclass(kind, _OUTSIDE) or (base is None and issubclass(kind, Iterator)):
        return Own, Powers.NONE
    if issubclass(kind, torch.jit.ScriptModule):
        return holders.Scripted, None
    is_hidden = is_machinery(kind.__module__) and not issubclass(kind, torch.nn.Module)
    if is_hidden or issubclass(kind, _TOOLS):
        return Own, None
    if issubclass(kind, GENERATORS):
        return contents.Generator, None
    if issubclass(kind, bytearray | array.array):
        return contents.Sealed, None
    if kind is types.CellType:
        return code.Cell, None
    if issubclass(kind, dict):
        return holders.Entries, None
    return holders.Items if base in (list, set, collections.deque) else holders.Instance, None


def _holds_others(value: Any) -> bool:
    """Return whether an object that is written in C refers to more than its attributes."""
    attributes = getattr(value, "__dict__", None)
    return any(
        referent is not type(value) and referent is not attributes
        for referent in gc.get_referents(value)
    )


def _node_of_code(value: Any, ownership: Ownership) -> Node:
    if issubclass(type(value), types.ModuleType):
        if value.__name__ in _REPORTING_MODULES:
            return kept_on_rank_0(value, Powers.ANY_CALL)
        return code.Module(value) if ownership.owns(value.__name__) else code.Imported(value)
    if issubclass(type(value), type):
        return code.Class(value) if ownership.owns(value.__module__) else code.Imported(value)
    module = value.__globals__.get("__name__")
    if is_machinery(module):
        return code.Wrapper(value)
    is_users = ownership.owns(module)
    is_local = "<" in value.__code__.co_qualname
    return code.Function(value, is_users) if is_users or is_local else code.Imported(value)


def _node_of_array(value: np.ndarray) -> Node:
    base: Any = value
    while getattr(base, "base", None) is not None:
        base = base.base
    if isinstance(base, mmap.mmap):
        return contents.Mapped(value)
    is_bytes = type(value) is np.ndarray and not value.dtype.hasobject
    return contents.Array(value) if is_bytes else contents.Sealed(value)
