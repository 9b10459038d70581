"""The log, and warnings that are given once."""

from __future__ import annotations

import logging

log = logging.getLogger("bcgc_mpi")


class Notices:
    """Warnings that are given once each."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def gave(self, about: str) -> bool:
        return about in self._given

    def warn(self, text: str, about: str = "") -> None:
        if not self.gave(about or text):
            self._given.add(about or text)
            log.warning("%s", text)
