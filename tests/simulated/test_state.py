"""Scripts that reach, change and write their state in less usual ways, each against one process."""

import logging
from pathlib import Path

import pytest

from bcgc_mpi import TrainingError
from tests.simulated.scripts import assert_plain

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

#: The workers compute every step of these.
SHARED = {
    "a hook that rank 0 adds later, with a closure": """
        def between(step):
            if step == 2:
                gain = [2.0]
                model[0].register_forward_hook(lambda layer, inputs, out: out * gain[0])
                between.gain = gain
            if step == 4:
                between.gain[0] = 0.5
        """,
    "a global function that is replaced, and a method": """
        class Gate(nn.Module):
            def forward(self, x):
                return x
        model.append(Gate())
        weight = lambda: 1
        loss_fn = lambda model, batch: weight() * plainly(model, batch)
        def between(step):
            global weight
            weight = functools.partial(max, step, 2)
            if step == 3:
                Gate.forward = nn.Tanh.forward
        """,
    "a variable that does not exist at the start": """
        loss_fn = lambda model, batch: epoch * plainly(model, batch)
        def between(step):
            global epoch
            epoch = 1 + step // 2
        """,
    "two names for one list, and then for two": """
        model.first = model.second = [1.0]
        def loss_fn(model, batch):
            return (sum(model.first) + 2 * sum(model.second)) * plainly(model, batch)
        def between(step):
            if step == 2:
                model.first = model.second = [0.5]
            if step == 4:
                model.second = list(model.second)
            model.first.append(0.1)
        """,
    "a layer that is replaced by a new one of its shape": """
        kept = lambda: [model[2].weight.grad]
        def between(step):
            if step == 3:
                model[2] = nn.Linear(16, 3)
        """,
    "a data frame that rank 0 edits": """
        import pandas
        frame = pandas.DataFrame({"weight": np.ones(3), "name": list("abc")})
        def loss_fn(model, batch):
            weights = torch.tensor(frame["weight"].to_numpy()).float()
            return F.cross_entropy(model(batch[0]) * weights, batch[1])
        def between(step):
            frame.loc[step % 3, "weight"] = step / 2
        """,
    "a sparse matrix and a tensor's attribute": """
        mixing, gain = torch.eye(8).to_sparse(), torch.ones(())
        gain.more = 1.0
        def loss_fn(model, batch):
            return gain.more * plainly(model, [(mixing @ batch[0].T).T, batch[1]])
        def between(step):
            mixing.values().mul_(0.9)
            gain.more += 0.1
        """,
    "a scripted layer's mode and attribute": """
        from tests.simulated.losses import Scaling
        model.append(torch.jit.script(Scaling()))
        def between(step):
            model.train(step % 2 == 0)
            model[3].scale = 1.0 + step
        """,
    "floats, tensors, items and a module's numbers that differ at the start": """
        heat, noise = 1.0 + RANK, torch.full((8,), RANK / 2)
        vocabulary = {word: (n + RANK) % 3 for n, word in enumerate("abc")}
        model.updates = 0 if RANK else 300
        def loss_fn(model, batch):
            gain = heat * (1 + vocabulary["a"]) * (1 + model.updates / 300)
            return gain * plainly(model, [batch[0] + noise, batch[1]])
        """,
    "a rank, a device and a path that stay each rank's own": """
        device, folder = torch.device("cpu", RANK), f"/scratch/{RANK}"
        model.rank = RANK
        def loss_fn(model, batch):
            assert (device.index, folder, model.rank) == (RANK, f"/scratch/{RANK}", RANK)
            return plainly(model, batch)
        """,
    "features that hooks keep for the same pass": """
        features = {"hidden": torch.zeros(1)}
        model[1].register_forward_hook(lambda _, __, out: features.update(hidden=out))
        loss_fn = lambda model, batch: plainly(model, batch) + features["hidden"].square().mean()
        kept = lambda: [features["hidden"]]
        """,
    "a closure that a hook shares, whose number differs between the ranks": """
        def build(gain=[1.0]):
            model[0].register_forward_hook(lambda _, __, out: out * gain[0])
            return gain, lambda model, batch: gain[0] * plainly(model, batch)
        gain, loss_fn = build()
        between = lambda step: gain.insert(0, 1 + step)
        """,
    "a bound append, and gradients that a hook records": """
        norms = []
        note = norms.append
        def loss_fn(model, batch):
            out = model(batch[0])
            out.register_hook(lambda slope: note(slope.norm()))
            return F.cross_entropy(out, batch[1])
        kept = lambda: norms
        """,
    "a hook that is a lambda, and appends to an item": """
        sizes = collections.defaultdict(list)
        model[1].register_forward_hook(lambda _, __, out: sizes["hidden"].append(out.norm().item()))
        kept = lambda: sizes["hidden"]
        """,
    "an activation's gradient that a hook clamps": """
        def loss_fn(model, batch):
            out = model(batch[0])
            out.register_hook(lambda slope: slope.clamp(-0.02, 0.02))
            return F.cross_entropy(out, batch[1])
        """,
    "counters in buffers, and a metric of torchmetrics": """
        import torchmetrics
        model.register_buffer("seen", torch.tensor(0))
        error = torchmetrics.MeanAbsoluteError()
        def loss_fn(model, batch):
            model.seen += len(batch[0])
            error.update(model(batch[0])[:, 0].detach(), batch[1])
            return plainly(model, batch)
        kept = lambda: [error.compute()]
        """,
    "a teacher in training mode, with statistics": """
        teacher = nn.Sequential(nn.BatchNorm1d(8), nn.Linear(8, 3)).requires_grad_(False)
        loss_fn = lambda model, batch: F.mse_loss(model(batch[0]), teacher(batch[0]))
        kept = lambda: list(teacher.buffers())
        """,
    "a weight that a pass swaps and puts back": """
        def loss_fn(model, batch):
            backup = model[0].weight.data.clone()
            model[0].weight.data = backup + 0.1
            with torch.no_grad():
                target = model(batch[0])
            model[0].weight.data = backup
            return F.mse_loss(model(batch[0]), target)
        """,
    "an open file that passes print to": """
        file = open(f"lines-{RANK}-{id(model)}", "w+")
        def loss_fn(model, batch):
            print(int(batch[1].sum()), file=file, flush=True)
            return plainly(model, batch)
        def kept():
            with file:
                file.seek(0)
                return list(map(int, file))
        """,
    "a pool of threads": """
        import concurrent.futures
        pool = concurrent.futures.ThreadPoolExecutor(2)
        loss_fn = lambda model, batch: pool.submit(plainly, model, batch).result()
        """,
    "a rate that the loss reads from a scheduler": """
        other = torch.optim.Adam([torch.ones(1, requires_grad=True)], 1.0)
        schedule = torch.optim.lr_scheduler.LambdaLR(other, lambda step: 1 / (1 + step))
        loss_fn = lambda model, batch: schedule.get_last_lr()[0] * plainly(model, batch)
        def between(step):
            other.step()
            schedule.step()
        """,
}
#: Rank 0 computes these, and the one warning has those words.
ON_RANK_0 = {
    "iterator extra": """
        extra = itertools.cycle([draw() for _ in range(5)])
        loss_fn = lambda model, batch: plainly(model, batch) + plainly(model, next(extra))
        """,
    "scale gets a gradient": """
        scale = torch.ones((), requires_grad=True)
        loss_fn = lambda model, batch: F.cross_entropy(scale * model(batch[0]), batch[1])
        kept = lambda: [scale.grad]
        """,
    "shift gets a gradient": """
        loss_fn = lambda model, batch: F.cross_entropy(shift + model(batch[0]), batch[1])
        def between(step):
            global shift
            shift = model[2].bias + 1
        """,
    "the weight model.0.weight": """
        def loss_fn(model, batch):
            model[0].weight.data.clamp_(-0.2, 0.2)
            return plainly(model, batch)
        """,
    "model.flip": """
        model.flip = False
        def loss_fn(model, batch):
            model.flip = not model.flip
            return (1 + model.flip) * plainly(model, batch)
        """,
    "model.hidden": """
        model.hidden = torch.zeros(3)
        def loss_fn(model, batch):
            carried = model.hidden if isinstance(model.hidden, torch.Tensor) else 0
            out = model(batch[0]) + carried
            model.hidden = out.detach().mean(0)
            return F.cross_entropy(out, batch[1])
        """,
    "counts": """
        counts = torch.zeros(3)
        first = counts[:1]
        def loss_fn(model, batch):
            counts.add_(batch[1].bincount(minlength=3))
            return plainly(model, batch) / (1 + first.item() / 50)
        """,
    "history": """
        history = []
        def loss_fn(model, batch):
            try:
                gain = 1 / (1 + len(history))
            except Exception:
                gain = 1
            history.append(0)
            return gain * plainly(model, batch)
        """,
    "recent": """
        seen = collections.defaultdict(list)
        recent = seen["all"]
        def loss_fn(model, batch):
            seen["all"].append(1)
            seen[int(batch[1][0])].append(1)
            return plainly(model, batch) / len(recent)
        """,
    "model.1.running_mean": """
        model.insert(1, nn.BatchNorm1d(16))
        def loss_fn(model, batch):
            with torch.no_grad():
                targets = model.eval()(batch[0]).argmax(1)
            return F.cross_entropy(model.train()(batch[0]), targets)
        """,
    "the file lines": """
        import pathlib
        path = pathlib.Path("lines")
        RANK or path.write_text("")
        def loss_fn(model, batch):
            with path.open("a") as file:
                print(int(batch[1].sum()), file=file)
            return plainly(model, batch)
        kept = lambda: list(map(int, path.read_text().split()))
        """,
    "these differed at the start: RANK, power": """
        power = 1 + RANK
        loss_fn = lambda model, batch: plainly(model, batch) ** power + 0 * RANK
        """,
}


def warnings(caplog):
    return [one.getMessage() for one in caplog.records if one.levelno >= logging.WARNING]


@pytest.mark.parametrize("name", SHARED)
def test_it_equals_the_plain_loop_and_stays_on_the_workers(name, caplog):
    caplog.set_level(logging.INFO, "bcgc_mpi")
    assert assert_plain(SHARED[name]).on_rank_0 == [] and warnings(caplog) == []


@pytest.mark.parametrize("words", ON_RANK_0)
def test_what_passes_carry_on_is_computed_on_rank_0_with_one_notice(words, caplog):
    cut = {"model.flip": 12, "shift gets a gradient": 24}.get(words, 8)
    assert assert_plain(ON_RANK_0[words], cut=cut).on_rank_0 == [*range(6)]
    (notice,) = warnings(caplog)
    assert words.removeprefix("iterator ") in notice


def test_a_loggers_calls_are_made_on_rank_0_in_order(caplog):
    assert_plain(
        """
        logger = logging.getLogger("script")
        def loss_fn(model, batch):
            logger.warning("%d", batch[1].sum())
            logging.getLogger("inline").log(logging.WARNING, "%d", batch[1][0])
            return plainly(model, batch)
        """
    )
    lines = warnings(caplog)
    assert len(lines) == 2 * 2 * 6 * 3 and lines[:36] == lines[36:]  # Ours, then the plain loop's.


@pytest.mark.parametrize(
    "keep", ["features.update({name: out})", "features.__setitem__(name, out)"]
)
def test_features_that_hooks_keep_in_an_empty_dict_cost_one_step_at_most(keep):
    script = f"""
        features = {{}}
        for name, layer in zip("ab", model):
            layer.register_forward_hook(lambda _, __, out, name=name: {keep})
        def loss_fn(model, batch):
            return plainly(model, batch) + F.mse_loss(features["a"], features["b"])
        kept = lambda: features.values()
        """
    assert assert_plain(script).on_rank_0 in ([], [0])


def test_the_workers_take_over_again_once_the_passes_stop_carrying_state():
    script = """
        model.calls = 0
        def loss_fn(model, batch):
            if model.calls < 9:
                model.calls += 1
            return model.calls * plainly(model, batch) / 9
        """
    assert assert_plain(script, steps=12).on_rank_0 == [0, 1, 2]


@pytest.mark.parametrize(
    ("write", "shared"),
    [("model.calls += 1", True), ("model.calls += len(batch[0])", False), ("log.append(1)", False)],
)
def test_a_cut_batch_stays_shared_only_if_each_part_leaves_what_the_whole_would(write, shared):
    script = f"""
        model.calls, log = 0, []
        nn.utils.parametrizations.spectral_norm(model[0])
        def loss_fn(model, batch):
            {write}
            return plainly(model, batch)
        kept = lambda: [model.calls, len(log)]
        """
    assert assert_plain(script, cut="always").on_rank_0 == ([] if shared else [*range(6)])


def test_if_rank_0_must_compute_a_step_and_cannot_nothing_is_applied():
    script = """
        model.calls = 0
        def loss_fn(model, batch):
            model.calls += 1
            assert RANK or model.calls < 2, "This kernel needs a GPU."
            return model.calls * plainly(model, batch)
        """
    with pytest.raises(TrainingError, match=r"Rank 0 has to compute.*needs a GPU.*not applied"):
        assert_plain(script)


def test_a_pass_cannot_write_to_a_mapped_file_unseen():
    Path("rows").write_bytes(bytes(12))
    script = """
        rows = np.memmap("rows", np.float32)
        def loss_fn(model, batch):
            rows[0] += 1
            return plainly(model, batch)
        """
    with pytest.raises(TrainingError, match="read-only"):
        assert_plain(script)
    assert Path("rows").read_bytes() == bytes(12)
