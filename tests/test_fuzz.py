"""Each of our parsers ends in a result or an InputError, in bounded time and memory.

For a longer search: pytest tests/test_fuzz.py --hypothesis-profile long
"""

import contextlib
import json
import resource
import signal
from pathlib import Path

import psutil
import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from bcgc_mpi import InputError, load_checkpoint, save_checkpoint
from bcgc_mpi.cli.launcher.hosts import read_hosts
from bcgc_mpi.cli.training.datasets import load_data
from bcgc_mpi.cli.training.settings import Settings, read_settings
from bcgc_mpi.files import checkpoints as checkpoint
from bcgc_mpi.files.weights import save_tensors
from bcgc_mpi.planning import Plan, parse_stragglers
from tests.launch import ROOT

SECONDS, BYTES = 20, 2 << 30
RELEASED = ROOT / "tests/compatibility/version1"
fuzz = settings(
    max_examples=max(settings().max_examples, 150), suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NUMBERS = ["0", "-1", "1", "2", "0.5", "1e308", "1e-320", "1e999", "nan", "inf", "9" * 30, "", "٣"]
CELLS = [
    *NUMBERS,
    "1,5",
    "1.000",
    "12ms",
    "0:01:23",
    "₹4,500",
    "5%",
    "74 bhp",
    "unknown",
    "NA",
    "a",
]
CELLS += ["y", "step", "rank", "seconds", "2024-01-31", '"', '"a,b"', "#", "total", " ", "\0", "\r"]
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
scalars |= st.sampled_from([0, 1, 2, 3, 1000, 10**9, 10**400, "0", "1", "inf", "cyclic", "samples"])
keys = st.sampled_from(["tensor", "sparse", "array", "dict", "counter", "tuple", "size", "x"])
trees = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=2)
)


@contextlib.contextmanager
def capped():
    def too_slow(*_):
        pytest.fail(f"It took over {SECONDS} s.")

    limits, handler = (
        resource.getrlimit(resource.RLIMIT_DATA),
        signal.signal(signal.SIGALRM, too_slow),
    )
    resource.setrlimit(
        resource.RLIMIT_DATA, (psutil.Process().memory_info().data + BYTES, limits[1])
    )
    signal.alarm(SECONDS)
    try:
        with contextlib.suppress(InputError):
            yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


@st.composite
def damaged(draw, raw):
    """These bytes with a few stretches cut out, replaced or repeated."""
    raw = bytearray(raw)
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(raw)))
        stop = start + draw(st.sampled_from([0, 1, 3, 40, len(raw)]))
        raw[start:stop] = draw(st.binary(max_size=3) | st.just(bytes(raw[start:stop]) * 3))
    return bytes(raw)


@st.composite
def altered(draw, tree):
    """This JSON with one node replaced or removed."""
    if not (isinstance(tree, dict | list) and tree and draw(st.integers(0, 7))):
        return draw(trees)
    tree, key = (
        tree.copy(),
        draw(st.sampled_from(list(tree if isinstance(tree, dict) else range(len(tree))))),
    )
    if draw(st.integers(0, 5)):
        tree[key] = draw(altered(tree[key]))
    else:
        del tree[key]
    return tree


def words(*parts, most=12):
    return st.lists(st.sampled_from(parts), max_size=most).map("".join)


@fuzz
@given(st.data(), st.sampled_from(["cyclic.json", "on-demand.json", "capacities.json"]))
def test_plans(data, name):
    raw = (RELEASED / name).read_bytes()
    changed = altered(json.loads(raw)).map(lambda tree: json.dumps(tree).encode())
    Path("plan.json").write_bytes(data.draw(changed | damaged(raw)))
    with capped():
        plan = Plan.load("plan.json")
        assert sum(block.size for block in plan.blocks) == plan.parameters
        assert str(plan.workers) in str(plan)


@fuzz
@given(st.data())
def test_checkpoints(data):
    model = torch.nn.Linear(2, 2)
    path = save_checkpoint("saved", 3, model=model, more={"pair": (1, torch.ones(2).numpy())})
    if data.draw(st.booleans()):
        path.write_bytes(data.draw(damaged(path.read_bytes())))
    else:  # With a checksum that fits, or nothing behind that would be tried.
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), safetensors.torch.load(path.read_bytes())
        tree = json.dumps(data.draw(altered(json.loads(metadata["tree"]))))
        signed = {"tree": tree, "sha256": checkpoint._digest(tree, tensors)}
        save_tensors(path, tensors, metadata | signed)
    with capped():
        assert isinstance(load_checkpoint("saved", model=model)["step"], int)


LAWS = ["lognorm", "pareto", "gamma", "weibull_min", "uniform", "beta", "halfcauchy", "truncnorm"]


@fuzz
@given(st.data(), st.sampled_from(["shifted-exp", "two-point", "trace", "fit", "auto", *LAWS]))
def test_straggler_strings(data, law):
    own = {"shifted-exp": "mu, t0", "two-point": "fast, slow, p"}.get(law)
    names = (
        own or f"{getattr(getattr(stats, law, None), 'shapes', None) or 'x'}, loc, scale"
    ).split(", ")
    values = data.draw(st.dictionaries(st.sampled_from(names), st.sampled_from(NUMBERS)))
    text = f"{law}:{','.join(map('='.join, values.items()))}"
    text = data.draw(st.just(text) | damaged(text.encode()).map(lambda raw: raw.decode("latin-1")))
    with capped():
        assert parse_stragglers(text).median >= 0


@fuzz
@given(
    words(
        "a",
        "node",
        "[",
        "]",
        "-",
        ",",
        ":",
        "::",
        " slots=",
        " user=",
        "@",
        "%",
        "\n",
        "#",
        "01",
        "99999",
        *NUMBERS,
    )
)
def test_hostfiles(text):
    Path("hosts").write_text(text)
    with capped():
        hosts = read_hosts(Path("hosts"))
        assert all(
            slots > 0 and name[0] != "-" and " " not in name for name, slots in hosts.items()
        )


@fuzz
@given(st.data())
def test_saved_options(data):
    Path("config.toml").write_bytes(data.draw(damaged((RELEASED / "run/config.toml").read_bytes())))
    with capped():
        assert read_settings(["--config", "config.toml"]).steps >= 1


@st.composite
def tables(draw):
    """Columns that are mostly of one kind, with some odd cells."""
    rows, separator = draw(st.integers(0, 14)), draw(st.sampled_from(",;\t| "))
    columns = []
    names = draw(st.lists(st.sampled_from(["step", "rank", "seconds", "a", "", "1"]), max_size=3))
    for name in [*names, "y"]:
        usual = st.sampled_from(draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)))
        cells = draw(
            st.sampled_from([usual, st.integers(0, 3).map(str), usual | st.floats(0, 9).map(str)])
        )
        columns.append([name, *(draw(cells) for _ in range(rows))])
    raw = "\n".join(map(separator.join, zip(*columns, strict=True))).encode()
    return draw(st.just(raw) | damaged(raw))


@fuzz
@given(tables(), st.sampled_from(["y", "1"]), st.booleans())
def test_tables(raw, target, no_header):
    Path("table.csv").write_bytes(raw)
    with capped():
        inputs, targets = load_data(
            Settings(data="table.csv", target=target, no_header=no_header)
        ).train.tensors
        assert inputs.isfinite().all() and targets.isfinite().all()


@fuzz
@given(tables())
def test_timing_logs(raw):
    Path("times.csv").write_bytes(raw)
    with capped():
        assert parse_stragglers("trace:times.csv").median > 0
