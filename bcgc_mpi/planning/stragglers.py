"""Models of a worker's slowness T, and the `--stragglers` text that names them."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from bcgc_mpi.errors import InputError, suggestion
from bcgc_mpi.options import PlanOptions, is_plugin
from bcgc_mpi.user_code import Plugin

# A user's function is asked for so many steps at once. Its memory does not reach further.
_STEPS_AT_ONCE = 4096
# Its quantiles are taken from so many times.
_POOLED = 40_000
_NO_ANSWER = "all times are infinite, so no worker would ever answer. Give some finite ones"
_USUAL_WORKERS = 20


class Stragglers(ABC):
    #: E[T^a] is finite for a below this. It is 0 where T can be infinite.
    tail_index = math.inf
    #: Some workers were cut off before they reported, so the times are lower bounds.
    censored = False

    @abstractmethod
    def sf(self, times: np.ndarray) -> np.ndarray:
        """P(T > t)."""

    @abstractmethod
    def isf(self, chances: np.ndarray) -> np.ndarray:
        """Return the least t with P(T > t) ≤ chance."""

    @functools.cached_property
    def median(self) -> float:
        return float(self.isf(np.array(0.5)))

    def independent(self, workers: int) -> bool:
        """Return whether the workers draw independently from `sf`, as the exact formulas assume."""
        return True

    def sample(self, rng: np.random.Generator, rounds: int, workers: int) -> np.ndarray:
        return self.isf(1 - rng.random((rounds, workers)))

    def at_step(self, seed: int, step: int, workers: int) -> np.ndarray:
        """Return the draws to inject in a step (counted from 1). They depend on nothing else."""
        return self.sample(np.random.default_rng([seed, step, 1]), 1, workers)[0]


class Continuous(Stragglers):
    """Any frozen continuous distribution of `scipy.stats`."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        # A power tail gives the same slope at every depth. Lighter tails steepen.
        with np.errstate(all="ignore"):
            for depth in (50, 5):
                logs = np.log(self.isf(10.0 ** (-depth * np.array([1.0, 2.0, 3.0]))))
                if np.isfinite(logs).all():
                    rise = np.diff(logs)
                    if rise[1] > max(0.9 * rise[0], 0):
                        self.tail_index = float(depth * math.log(10) / rise[1])
                    break
            else:
                self.tail_index = float(math.log(10) / np.diff(np.log(self.isf([1e-2, 1e-3])))[0])

    def sf(self, times: np.ndarray) -> np.ndarray:
        return self.distribution.sf(times)

    def isf(self, chances: Any) -> np.ndarray:
        return self.distribution.isf(chances)


class ShiftedExponential(Continuous):
    """T = t0 + Exp(mu). The formulas are spelt out because every step draws from them."""

    def __init__(self, mu: float, t0: float) -> None:
        self.mu = mu
        self.t0 = t0

    @functools.cached_property
    def distribution(self) -> Any:
        from scipy import stats  # It takes longer to load than the default plan does to solve.

        return stats.expon(loc=self.t0, scale=1 / self.mu)

    def sf(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.mu * np.maximum(times - self.t0, 0))

    def isf(self, chances: np.ndarray) -> np.ndarray:
        return self.t0 - np.log(chances) / self.mu


class Discrete(Stragglers):
    """Finitely many values, rising, with their chances. The last may be infinite."""

    def __init__(self, values: np.ndarray, chances: np.ndarray) -> None:
        self.values = values[chances > 0]
        self.chances = chances[chances > 0]
        self._above = np.append(np.cumsum(self.chances[::-1])[::-1], 0.0)
        self._above[0] = 1.0
        if np.isinf(self.values[-1]):
            self.tail_index = 0.0

    def sf(self, times: np.ndarray) -> np.ndarray:
        finite = self.values[np.isfinite(self.values)]
        # The slack keeps t = value × work on the right side of its own jump.
        return self._above[np.searchsorted(finite * (1 - 1e-12), times, side="right")]

    def isf(self, chances: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(-self._above[1:], -chances, side="left")]


class Trace(Discrete):
    """Measured times. With a column per worker the rows are kept whole; else they are pooled."""

    def __init__(self, table: np.ndarray) -> None:
        if not np.isfinite(table).any():
            raise InputError(f"--stragglers: {_NO_ANSWER}.")
        self.table = table
        values, counts = np.unique(table[~np.isnan(table)], return_counts=True)
        super().__init__(values, counts / counts.sum())

    def independent(self, workers: int) -> bool:
        return workers != self.table.shape[1] or workers == 1

    def sample(self, rng: np.random.Generator, rounds: int, workers: int) -> np.ndarray:
        if self.independent(workers):
            return super().sample(rng, rounds, workers)
        rows = np.resize(rng.permutation(len(self.table)), rounds)
        return self._filled(self.table[rows], rng)

    def at_step(self, seed: int, step: int, workers: int) -> np.ndarray:
        """Replays the rounds in order, and takes the next columns after each lap."""
        rounds, columns = self.table.shape
        if columns < workers:
            return super().at_step(seed, step, workers)
        lap, row = divmod(step - 1, rounds)
        times = self.table[row, (lap * workers + np.arange(workers)) % columns]
        return self._filled(times, np.random.default_rng([seed, step, 1]))

    def _filled(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        empty = np.isnan(times)
        times[empty] = self.isf(1 - rng.random(int(empty.sum())))
        return times


class Drawn(Stragglers):
    """The times of the user's `draw(rng, steps, workers)`.

    They may have memory, or differ from worker to worker, so its rows are kept whole and in order.
    Only the median and the other quantiles are those of all times together.
    """

    def __init__(self, plugin: Plugin, workers: int) -> None:
        self.plugin = plugin
        self.workers = workers
        self._injected: tuple[tuple[int, int, int], np.ndarray] | None = None

    @functools.cached_property
    def pool(self) -> Trace:
        rounds = max(_POOLED // self.workers, 100)
        return Trace(self.sample(np.random.default_rng(5), rounds, self.workers))

    def sf(self, times: np.ndarray) -> np.ndarray:
        return self.pool.sf(times)

    def isf(self, chances: np.ndarray) -> np.ndarray:
        return self.pool.isf(chances)

    def independent(self, workers: int) -> bool:
        return False

    def sample(self, rng: np.random.Generator, rounds: int, workers: int) -> np.ndarray:
        lengths = np.diff([*range(0, rounds, _STEPS_AT_ONCE), rounds]).tolist()
        return np.concatenate([self._draw(rng, steps, workers) for steps in lengths])

    def at_step(self, seed: int, step: int, workers: int) -> np.ndarray:
        stretch, row = divmod(max(step - 1, 0), _STEPS_AT_ONCE)
        key = seed, stretch, workers
        if self._injected is None or self._injected[0] != key:
            rng = np.random.default_rng([seed, stretch, 1])
            self._injected = key, self._draw(rng, _STEPS_AT_ONCE, workers)
        return self._injected[1][row]

    def _draw(self, rng: np.random.Generator, steps: int, workers: int) -> np.ndarray:
        times = self.plugin.call("rng, steps, workers", rng, steps, workers)
        table = _table_of(self.plugin, times, steps, workers)
        if steps == _STEPS_AT_ONCE and np.isinf(table).all():  # A few steps may be so by chance.
            raise self.plugin.error(_NO_ANSWER)
        return table


def _table_of(plugin: Plugin, times: Any, steps: int | None, workers: int | None) -> np.ndarray:
    """Return the times as an array of that shape, where None stands for any length."""
    wanted = (
        f"it must give an array of times of the shape ({steps or 'steps'}, {workers or 'workers'})"
    )
    try:
        table = np.array(times, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise plugin.error(f"{wanted}, not {type(times).__name__}") from None
    if (
        table.ndim != 2
        or not table.size
        or table.shape != (steps or len(table), workers or table.shape[1])
    ):
        raise plugin.error(f"{wanted}, not {'None' if times is None else table.shape}")
    if not (table > 0).all():
        raise plugin.error(f"every time must be above 0, and one is {table[~(table > 0)][0]:g}")
    return table


def fit_shifted_exponential(times: Discrete) -> ShiftedExponential:
    """Match the mean and the variance. Where that needs t0 < 0, match the mean with t0 = 0."""
    if times.tail_index == 0 or len(times.values) < 2:
        raise InputError(
            "A shifted exponential fits only finite times that vary. Use them as they are "
            "(trace:FILE), with a scheme other than ssca."
        )
    mean = float(times.values @ times.chances)
    spread = min(math.sqrt((times.values - mean) ** 2 @ times.chances), mean)
    return ShiftedExponential(1 / spread, mean - spread)


def parse_stragglers(text: Any) -> Stragglers:
    """Return the model for a value of the option `stragglers`.

    That is a `--stragglers` text, a function `draw(rng, steps, workers)`, a frozen SciPy
    distribution, or an array of times with a row per step. Raises `InputError` for anything else.
    """
    return stragglers_of(text, None)


def stragglers_of(
    given: Any, workers: int | None, options: PlanOptions | None = None
) -> Stragglers:
    """Return the model for so many workers. The options say how to read a trace."""
    if isinstance(given, Drawn) and workers not in (None, given.workers):
        return _from_plugin(given.plugin, workers)
    if isinstance(given, Stragglers):
        return given
    if is_plugin(given) or not isinstance(given, str):
        return _from_plugin(Plugin.of("--stragglers", given), workers)
    return _from_text(given, options or PlanOptions())


def _from_plugin(plugin: Plugin, workers: int | None) -> Stragglers:
    value = plugin.value
    if isinstance(value, Stragglers):
        return stragglers_of(value, workers)
    if hasattr(value, "rvs") and not callable(value):
        if not np.all(np.asarray(value.support()[0]) >= 0):
            raise plugin.error("it gives negative times; take one that starts at 0 or later")
        if hasattr(value, "pdf") and not np.ndim(value.median()):
            return Continuous(value)

        # It is discrete, or has parameters for each worker.
        def draw(rng: np.random.Generator, steps: int, count: int) -> np.ndarray:
            return value.rvs((steps, count), random_state=rng)

        plugin = dataclasses.replace(plugin, value=draw)
    if callable(plugin.value):
        return Drawn(plugin, workers or _USUAL_WORKERS)
    return Trace(_table_of(plugin, value, None, workers))


def trace_path(text: str) -> Path | None:
    """Return the file or run folder in `trace:FILE` or `fit:FILE`, and None for any other text."""
    name, rest = _name_and_rest(text)
    if name not in ("trace", "fit"):
        return None
    if not rest.strip():
        raise InputError(f"--stragglers {name} needs a file: {name}:times.csv.")
    return Path(rest.strip()).expanduser()


def _name_and_rest(text: str) -> tuple[str, str]:
    name, _, rest = text.partition(":")
    return name.strip().lower(), rest.rstrip()


def _from_text(text: str, options: PlanOptions) -> Stragglers:
    name, rest = _name_and_rest(text)
    if path := trace_path(text):
        from bcgc_mpi.files.traces import read_trace

        table = read_trace(
            path, options.times, options.decimal, options.no_header, options.encoding
        )
        censored = path.is_dir() and bool(np.isnan(table).any())
        if censored:  # Whoever has not reported in a step was slower than all who have.
            table = np.where(np.isnan(table), np.nanmax(table, axis=1, keepdims=True), table)
        model = Trace(table) if name == "trace" else fit_shifted_exponential(Trace(table))
        model.censored = censored
        return model
    if options.times:
        raise InputError("--times names the columns of a trace. Add --stragglers trace:FILE.")
    if name == "auto":
        raise InputError(
            "--stragglers auto measures a running job. To plan ahead, name a distribution "
            "or trace:FILE."
        )
    if name == "shifted-exp":
        given = _arguments(text, rest, {"mu": 1e-3, "t0": 100.0})
        _require(text, 1e-100 < given["mu"] < 1e100, "the rate mu must be above 0 and finite")
        _require(text, 0 <= given["t0"] < 1e100, "the shift t0 must be 0 or more, and finite")
        return ShiftedExponential(given["mu"], given["t0"])
    if name == "two-point":
        fast, slow, p = _arguments(text, rest, {"fast": 1.0, "slow": 10.0, "p": 0.1}).values()
        _require(text, 0 < fast <= slow and fast < math.inf, "it needs 0 < fast ≤ slow")
        _require(text, 0 <= p <= 1, "p, the share of slow workers, must be from 0 to 1")
        _require(text, p < 1 or slow < math.inf, "no worker ever answers; lower p")
        return Discrete(np.array([fast, slow]), np.array([1 - p, p]))
    return _from_scipy(text, name, rest)


def _from_scipy(text: str, name: str, rest: str) -> Continuous:
    from scipy import stats

    known = {n: d for n, d in vars(stats).items() if isinstance(d, stats.rv_continuous)}
    if name not in known:
        raise InputError(
            f"--stragglers {name!r} is unknown. Use shifted-exp, two-point, trace:FILE, fit:FILE "
            "or a continuous distribution of scipy.stats."
            + suggestion(name, [*known, "shifted-exp", "two-point"])
        )
    shapes = (known[name].shapes or "").replace(",", " ").split()
    given = _arguments(text, rest, dict.fromkeys(shapes, math.nan) | {"loc": 0.0, "scale": 1.0})
    for shape in shapes:
        _require(text, not math.isnan(given[shape]), f"it needs {shape}=VALUE")
    with np.errstate(all="ignore"):
        distribution = known[name](**given)
        least = distribution.support()[0]
        valid = not math.isnan(least) and math.isfinite(distribution.median())
    _require(text, valid, f"the values are out of range; see scipy.stats.{name}")
    _require(text, least >= 0, "it gives negative times; take one that starts at 0 or later")
    return Continuous(distribution)


def _arguments(text: str, rest: str, defaults: dict[str, float]) -> dict[str, float]:
    given: dict[str, float] = {}
    for item in filter(str.strip, rest.split(",")):
        name, _, value = (part.strip() for part in item.partition("="))
        _require(text, name in defaults, f"{name!r} is not one of {', '.join(defaults)}")
        _require(text, name not in given, f"{name} is given twice")
        try:
            given[name] = float(value)
        except ValueError:
            _require(text, False, f"{name} must be a number, not {value!r}")
    return defaults | given


def _require(text: str, condition: bool, rule: str) -> None:
    if not condition:
        raise InputError(f"--stragglers {text}: {rule}.")
