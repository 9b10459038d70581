"""Gradient codes: who computes what, and how to decode."""

from bcgc_mpi.coded.codes.code import Code, Decoder, Family, waits
from bcgc_mpi.coded.codes.cyclic import Cyclic
from bcgc_mpi.coded.codes.repetition import Repetition

__all__ = ["CODES", "Code", "Decoder", "Family", "waits"]

CODES: dict[str, Family] = {"cyclic": Cyclic, "repetition": Repetition}
