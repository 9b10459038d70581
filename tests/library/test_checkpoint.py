import contextlib
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from bcgc_mpi import InputError, load_checkpoint, save_checkpoint
from bcgc_mpi.files import checkpoints as checkpoint


def parts():
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))
    model[2].weight = model[0].weight
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 4])
    return {"model": model, "optimizer": optimizer, "schedule": schedule}


def train(model, optimizer, schedule):
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.randn(5, 3) + np.random.rand()).square().sum().backward()
        optimizer.step()
        schedule.step()
    return nn.utils.parameters_to_vector(model.parameters())


def test_training_goes_on_bit_for_bit():
    first, second = parts(), parts()
    train(**first)
    save_checkpoint("saved", 3, **first, extra={1: (2.5, None), "best": np.arange(2)})
    wanted = train(**first)
    saved = load_checkpoint("saved", **second)
    assert torch.equal(train(**second), wanted)
    assert (saved["step"], saved["extra"][1], saved["extra"]["best"].tolist()) == (
        3,
        (2.5, None),
        [0, 1],
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]),
        lambda raw: raw.replace(b"4711", b"4712"),
    ],
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(damage, caplog):
    older = save_checkpoint("saved", 1, note=1)
    path = save_checkpoint("saved", 2, note="4711")
    path.write_bytes(damage(path.read_bytes()))
    assert load_checkpoint("saved") == {"step": 1, "note": 1}
    assert path.name in caplog.text
    older.write_bytes(b"")
    with pytest.raises(InputError, match="Every checkpoint"):
        load_checkpoint("saved")


@contextlib.contextmanager
def files_limited_to(size):
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_write_that_runs_out_of_room_leaves_the_last_one_whole():
    path = save_checkpoint("saved", 1, note=1)
    with pytest.raises(OSError, match="too large"), files_limited_to(1 << 20):
        save_checkpoint("saved", 1, note=torch.ones(10**6))
    assert load_checkpoint("saved") == {"step": 1, "note": 1}
    assert list(Path("saved").iterdir()) == [path]


def test_the_newest_three_are_kept():
    assert load_checkpoint("saved") is None
    paths = [save_checkpoint("saved", step) for step in range(8, 13)]
    assert sorted(Path("saved").iterdir()) == paths[2:]


def test_a_later_format_is_refused_and_not_taken_for_damage(monkeypatch):
    save_checkpoint("saved", 1)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 2)
        save_checkpoint("saved", 2)
    with pytest.raises(InputError, match="Upgrade"):
        load_checkpoint("saved")


def test_what_would_need_pickling_is_refused():
    with pytest.raises(InputError, match="cannot hold a function"):
        save_checkpoint("saved", 1, hook=lambda: 0)
