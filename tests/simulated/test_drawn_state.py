"""Drawn scripts whose passes read, write and record state, which rank 0 changes by any route."""

from typing import NamedTuple

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulated.scripts import assert_plain


class Kind(NamedTuple):
    """In each text, X is the state. A pass has the tensor `t`, the float `v` and the label `y`."""

    first: str
    #: A float that depends on all of it.
    total: str
    records: list
    #: What rank 0 may do in the `step`.
    changes: list


ARRAY_CHANGES = ["X[1] = step", "X = X * 2 + 1", "X *= 0.5"]
TENSOR_RECORDS = ["X.add_(t)", "X += t", "X[y] += t", "X = 0.9 * X + t", "X.data.mul_(0.9).add_(v)"]
TENSOR_CHANGES = [*ARRAY_CHANGES, "X.data[-1] += 1", "X.numpy()[2] = step", "X.data = X.repeat(2)"]
KINDS = [
    Kind("0.5", "X", ["X += v", "X = v", "X = 0.9 * X + v"], ["X = step / 3"]),
    Kind("0", "X", ["X += 1", "X += len(batch[0])", "X = y"], ["X = 0", "X += 1000"]),
    Kind("0", "float(X)", ["X += t", "X = t"], ["X = 0"]),
    Kind("torch.ones(3)", "float(X.sum())", TENSOR_RECORDS, TENSOR_CHANGES),
    Kind("torch.zeros(70_000)", "float(X.sum())", ["X[y] += t", "X[:2] = t"], TENSOR_CHANGES[3:]),
    Kind("np.ones(3)", "float(X.sum())", ["X[y] += v", "X += v", "X.fill(v)"], ARRAY_CHANGES),
    Kind(
        "[1.0]",
        "sum(n * float(one) for n, one in enumerate(X, 1))",
        [
            "X.append(v)",
            "X.append(t)",
            "X.extend(one for one in (v, y))",
            "X += [v]",
            "X = X + [v]",
        ],
        ["X.clear()", "X = []", "X.insert(0, step)", "X.reverse()", "del X[1:]"],
    ),
    Kind("collections.deque(maxlen=4)", "sum(X)", ["X.append(v)"], ["X.clear()", "X.append(2)"]),
    Kind("set()", "sum(X)", ["X.add(y)", "X.update(batch[1].tolist())"], ["X.add(9)", "X.clear()"]),
    Kind(
        "{'a': 1.0}",
        "sum(X.values())",
        ["X['a'] += v", "X[y] = v", "X[y] = X.get(y, 0) + v", "X.update(b=v)"],
        ["X['a'] = step", "X[str(step)] = 1.0", "X = {'a': 2.0}"],
    ),
    Kind("collections.Counter()", "sum(X.values())", ["X[y] += 1"], ["X.clear()", "X[7] = step"]),
    Kind(
        "collections.defaultdict(list)",
        "sum(map(sum, X.values()))",
        ["X[y].append(v)", "X['last'] = [v]"],
        ["X.clear()", "X[0].append(1.0)"],
    ),
    Kind("Meter()", "X.mean", ["X.update(v, len(batch[0]))"], ["X = Meter()", "X.update(3, 1)"]),
]
#: What each place needs first, and its name. A # is the number of the state.
PLACES = [
    ("", "model.kept#"),
    ("", "model[1].kept#"),
    ("", "kept#"),
    ("", "cell#"),
    ("", "Settings.kept#"),
    ("slotted# = Slotted()", "slotted#.kept"),
    ("tree# = {'a': [collections.deque([({}, 1)])]}", "tree#['a'][0][0][0]['b']"),
    ("many# = [types.SimpleNamespace() for _ in range(1100)]", "many#[1050].kept"),
]
SCRIPT = """
class Settings:
    pass

class Slotted:
    __slots__ = ("kept",)

class Meter:
    def __init__(self):
        self.total, self.count, self.mean = 0.0, 0, 0.0

    def update(self, value, count):
        self.total += value * count
        self.count += count
        self.mean = self.total / self.count

def enclosing():
    global kept0, kept1, kept2
    cell0 = cell1 = cell2 = None
    now = 0
    {first}

    def loss_fn(model, batch):
        global kept0, kept1, kept2
        nonlocal cell0, cell1, cell2
        loss = plainly(model, batch)
        t, v, y = loss.detach(), loss.item(), int(batch[1][0])
        {passes}
        return loss

    def between(step):
        global kept0, kept1, kept2
        nonlocal cell0, cell1, cell2, now
        now = step
        {changes}

    return loss_fn, between, lambda: [{totals}]

loss_fn, between, kept = enclosing()
"""


@st.composite
def scripts(draw):
    """Return a script, and whether any of its passes reads what they write."""
    lines = {"first": [], "passes": [], "changes": [], "totals": []}
    carries = False
    for number in range(draw(st.integers(1, 3))):
        kind, (setup, place) = draw(st.sampled_from(KINDS)), draw(st.sampled_from(PLACES))
        use = draw(st.sampled_from(["reads", "records", "records", "both"]))
        own = {
            "first": [setup or "pass", f"X = {kind.first}"],
            "totals": [kind.total],
            "passes": [],
        }
        if use != "records":
            own["passes"].append(f"loss = loss * (1.5 + np.sin({kind.total}))")
        if use != "reads":
            since = draw(st.sampled_from([0, 3]))
            own["passes"].append(f"if now >= {since}: {draw(st.sampled_from(kind.records))}")
        routes = draw(st.lists(st.sampled_from(kind.changes), min_size=use == "reads", max_size=2))
        own["changes"] = [f"if step % 3 == {n + 1}: {route}" for n, route in enumerate(routes)]
        for part, texts in own.items():
            lines[part] += [text.replace("X", place).replace("#", str(number)) for text in texts]
        carries |= use == "both"
    joints = {"first": "\n    ", "passes": "\n        ", "changes": "\n        ", "totals": ", "}
    return SCRIPT.format(**{part: joints[part].join(own) for part, own in lines.items()}), carries


@settings(max_examples=4 * settings.default.max_examples)
@given(scripts(), st.sampled_from([8, 8, 8, "auto", "always"]), st.booleans())
def test_each_equals_the_plain_loop_and_those_that_only_record_stay_on_the_workers(
    drawn, cut, coded
):
    script, carries = drawn
    plan = {"min_redundancy": 1, "code": "repetition"} if coded and cut != "auto" else {}
    run = assert_plain(script, cut=cut, workers=2, **plan)
    if not carries and (cut != "always" or "if now" not in script):
        assert run.on_rank_0 == []
