"""Plans and their step times. Needs neither torch nor MPI."""

from bcgc_mpi.planning.costs import Costs
from bcgc_mpi.planning.evaluate import (
    completion_probability,
    coordinate_step_time,
    expected_runtime,
    failure_asymptote,
    runtime_limit,
    step_time,
)
from bcgc_mpi.planning.partition import to_partition, to_redundancies
from bcgc_mpi.planning.plan import Block, Plan
from bcgc_mpi.planning.planner import make_plan
from bcgc_mpi.planning.stragglers import parse_stragglers

__all__ = [
    "Block",
    "Costs",
    "Plan",
    "completion_probability",
    "coordinate_step_time",
    "expected_runtime",
    "failure_asymptote",
    "make_plan",
    "parse_stragglers",
    "runtime_limit",
    "step_time",
    "to_partition",
    "to_redundancies",
]
