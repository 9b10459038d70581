"""Plans that no solver chooses: a saved one, a user's scheme, and the approximate baselines."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

from bcgc_mpi.coded.codes import approximate
from bcgc_mpi.errors import InputError
from bcgc_mpi.options import PlanOptions, flag, is_plugin
from bcgc_mpi.planning.codes import MatrixCode, code_of
from bcgc_mpi.planning.plan import Block, Plan
from bcgc_mpi.planning.stragglers import Stragglers
from bcgc_mpi.user_code import Plugin

_DEFAULT_LOAD = 2


def given_plan(given: Any) -> Plan:
    """Return the plan that a value of the option `plan` stands for."""
    if not is_plugin(given):
        return Plan.load(given)
    plugin = Plugin.of("--plan", given)
    if not isinstance(plugin.value, Plan):
        raise plugin.error(f"it must be a Plan or a file, not {type(plugin.value).__name__}")
    return plugin.value


def users_scheme(
    workers: int, parameters: int, options: PlanOptions, stragglers: Stragglers
) -> Plan:
    """Return the plan with the blocks of `choose(workers, parameters, stragglers)`."""
    plugin = Plugin.of("--scheme", options.scheme)
    blocks = plugin.call("workers, parameters, stragglers", workers, parameters, stragglers)
    if not (isinstance(blocks, Sequence) and blocks and all(map(_is_block, blocks))):
        raise plugin.error(
            f"it must return a list of Block(redundancy, size), both whole, not {blocks!r:.80}"
        )
    blocks = [Block(int(block.redundancy), int(block.size)) for block in blocks if block.size]
    least = options.min_redundancy
    most = workers - 1 if options.max_redundancy is None else options.max_redundancy
    for block in blocks:
        if not least <= block.redundancy <= min(most, workers - 1):
            allowed = f"{least} to {min(most, workers - 1)}"
            raise plugin.error(f"it has chosen redundancy {block.redundancy}, outside {allowed}")
    if len(blocks) > (options.max_blocks or len(blocks)):
        raise plugin.error(f"it has chosen {len(blocks)} blocks, which is over --max-blocks")
    code = code_of(options.code or "cyclic", options.approximate)
    try:
        return code.plan(
            workers, blocks, parameters=parameters, split=options.split or "coordinates"
        )
    except InputError as error:
        raise plugin.error(str(error).rstrip(".")) from None


def _is_block(block: Any) -> bool:
    return isinstance(block, Block) and all(
        isinstance(value, numbers.Integral) for value in (block.redundancy, block.size)
    )


def approximate_baseline(workers: int, parameters: int, options: PlanOptions) -> Plan:
    """Return one block that is decoded without the `drop` slowest workers' results."""
    name = str(options.scheme)
    unused = ["code", "min_redundancy", *["load"] * (name == "ignore-stragglers")]
    for option in unused:
        if getattr(options, option):
            raise InputError(f"--scheme {name} has a code of its own. Drop {flag(option)}.")
    drop = workers // 4 if options.drop is None else options.drop
    load = options.load or min(_DEFAULT_LOAD, workers)
    if drop >= workers or load > workers:
        raise InputError(
            f"With {workers} workers, --drop must be below {workers}, and --load at most that."
        )
    if name == "ignore-stragglers":
        matrix = approximate.ignore_stragglers(workers)
    elif name == "erasurehead":
        matrix = approximate.erasurehead(workers, load)
    else:
        matrix = approximate.bernoulli(workers, load, options.seed)
    code = MatrixCode(Plugin("--scheme", name, lambda *_: matrix), options.approximate)
    split = options.split or "coordinates"
    return code.plan(workers, [Block(drop, parameters)], parameters=parameters, split=split)
