"""The names, arguments and flags that the manual of release 2e1a42b shows."""

import ast
import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch

import bcgc_mpi
from bcgc_mpi.cli.main import _dispatch

LINES = Path(__file__).with_name("manual-2e1a42b.txt").read_text().splitlines()


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("bcgc ")])
def test_a_call_as_the_manual_shows_it_still_fits(line):
    module, name, shown = re.fullmatch(r"([\w.]+):([\w.]+)(.*)", line).groups()
    value = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    if not shown:
        return
    arguments = ast.parse(f"def shown{shown}: ...").body[0].args
    positional = [argument.arg for argument in arguments.args]
    today = inspect.signature(value.__init__ if inspect.isclass(value) else value)
    today = today.replace(parameters=[p for p in today.parameters.values() if p.name != "self"])
    renamed = {"indices": "batch"}  # Either name takes the same first argument.
    assert list(today.parameters)[: len(positional)] == [renamed.get(n, n) for n in positional]
    today.bind(**{argument.arg: None for argument in arguments.args + arguments.kwonlyargs})
    required = positional[: len(positional) - len(arguments.defaults)]
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    today.bind(*required, **{argument.arg: None for argument, default in keywords if not default})


@pytest.mark.parametrize("line", [line for line in LINES if line.startswith("bcgc ")])
def test_a_command_has_each_flag_that_the_manual_shows(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit):
        _dispatch([command, "--help"])
    assert set(flags) <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", capsys.readouterr().out))


def test_backward_takes_its_indices_first_or_by_name():
    data = torch.utils.data.TensorDataset(torch.arange(4.0)[:, None])
    master = bcgc_mpi.start(
        torch.nn.Linear(1, 1), lambda model, x: x[0].mean() + 0 * model(x[0]).sum(), data
    )
    assert [master.backward([1, 3]), master.backward(indices=[1, 3]), master.backward()] == [
        2,
        2,
        1.5,
    ]
