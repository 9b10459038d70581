"""Hostfiles, as Open MPI and MPICH document them, and with Slurm's ranges."""

from __future__ import annotations

import ipaddress
import itertools
import math
import re
from pathlib import Path

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.text import read_text
from bcgc_mpi.notices import log

_MOST_HOSTS = 100_000
_NAME = re.compile(r"\w[\w.@-]{0,254}", re.A)
_COUNT = re.compile(r"0*[1-9][0-9]{0,5}")
_SLOTS = ("slots", "cpu", "count")
_MOST_SLOTS = ("max_slots", "slots_max", "max_cpu", "cpu_max", "max_count", "count_max")
_USER = ("user", "username", "user_name")
#: Settings that one host's line cannot pass on, and what does their work.
_UNUSED = {"ifhn": "--interface", "binding": "--mpirun-flags", "port": "~/.ssh/config"}


def read_hosts(path: Path) -> dict[str, int]:
    """Return each host's number of ranks, in order. Rank 0 goes to the first."""
    hosts: dict[str, int] = {}
    unused: set[str] = set()
    named = 0
    for number, line in enumerate(read_text(path, 1 << 20).splitlines(), 1):
        if not (entry := " ".join(line.partition("#")[0].split())):
            continue
        try:
            names, slots, settings = _entry(entry, _MOST_HOSTS - named)
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {entry[:60]!r} is not a host ({error}). Write "
                "`NAME slots=4`, `NAME:4`, `NAME` or `node[01-04]`."
            ) from None
        named = named + len(names)
        unused = unused | (settings & set(_UNUSED))
        for name in names:
            hosts[name] = hosts.get(name, 0) + slots
    if not hosts:
        raise InputError(f"{path} names no host. Write a line for each: `NAME slots=4`.")
    for setting in sorted(unused):
        log.warning("%s: %s= is not passed on. Use %s for that.", path, setting, _UNUSED[setting])
    return hosts


def _entry(entry: str, most: int) -> tuple[list[str], int, set[str]]:
    first, *words = re.sub(r" ?= ?", "=", re.sub(r" : ?|: (?=\d)", ":", entry)).split()
    settings = {}
    for word in words:
        name, _, value = word.partition("=")
        name = name.lower().replace("-", "_")
        if not value or name not in (*_SLOTS, *_MOST_SLOTS, *_USER, *_UNUSED):
            raise ValueError(f"{word[:30]!r} is no known setting")
        settings[name] = value
    names, after_colon = _names(first, most)
    counts = [after_colon, *(settings.get(name) for name in _SLOTS + _MOST_SLOTS)]
    slots = next((count for count in counts if count is not None), "1")
    if not _COUNT.fullmatch(slots):
        raise ValueError("its slots are not a number above 0")
    for user in (settings[name] for name in _USER if name in settings):
        if not _NAME.fullmatch(user):
            raise ValueError("its user has no such name")
        names = [f"{user}@{name.rpartition('@')[2]}" for name in names]
    return names, int(slots), set(settings)


def _names(word: str, most: int) -> tuple[list[str], str | None]:
    """Return the hosts in a line's first word, and the count after its colon."""
    if word.count(":") > 1:
        user, at, address = word.rpartition("@")
        bracketed = re.fullmatch(r"\[(.*)\](?::(.*))?", address)
        address, count = bracketed.groups() if bracketed else (address, None)
        if (at and not _NAME.fullmatch(user)) or not re.fullmatch(r"[\w:.%]+", address, re.A):
            raise ValueError("it is no IPv6 address")
        return [f"{user}{at}{ipaddress.IPv6Address(address)}"], count
    word, colon, count = word.partition(":")
    names: list[str] = []
    for pattern in re.findall(r"(?:\[[^][]*+\]|[^,])++", word):
        names += _expanded(pattern, most - len(names))
    if not (names and all(map(_NAME.fullmatch, names))):
        raise ValueError("a name has only letters, digits, dots and dashes")
    return names, count if colon else None


def _expanded(pattern: str, most: int) -> list[str]:
    """`a[01-02,7]` is a01, a02 and a7."""
    choices: list[list[str]] = []
    for index, part in enumerate(re.split(r"\[([^][]*+)\]", pattern)):
        choices.append([] if index % 2 else [part])
        for span in part.split(",") if index % 2 else ():
            found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", span)
            numbers = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
            if not (found and numbers):
                raise ValueError(f"{span[:30]!r} is no rising range")
            if len(numbers) + len(choices[-1]) > most:
                raise ValueError(f"there are over {_MOST_HOSTS:,} hosts")
            choices[-1] += [str(number).zfill(len(found[1])) for number in numbers]
        if math.prod(map(len, choices)) > most or index > 20:
            raise ValueError(f"there are over {_MOST_HOSTS:,} hosts, or over 10 ranges")
    return ["".join(parts) for parts in itertools.product(*choices)]
