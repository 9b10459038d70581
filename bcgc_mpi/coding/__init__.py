"""Gradient codes: who computes what, and how to decode."""

from bcgc_mpi.coding.code import Code, Decoder
from bcgc_mpi.coding.cyclic import Cyclic
from bcgc_mpi.coding.repetition import Repetition

__all__ = ["CODES", "Code", "Decoder"]

CODES: dict[str, type[Code]] = {"cyclic": Cyclic, "repetition": Repetition}
