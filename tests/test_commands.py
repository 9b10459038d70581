"""The commands that need no MPI job."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bcgc_mpi import InputError, __version__
from bcgc_mpi.cli.training.settings import read_settings
from bcgc_mpi.planning import Plan

WATCH = """
import atexit, runpy, sys
atexit.register(lambda: {"torch", "mpi4py"} & set(sys.modules) and print("LOADED", file=sys.stderr))
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""


def command(module, *flags):
    """Also checks that neither torch nor MPI is loaded."""
    words = [sys.executable, "-c", WATCH, module, *flags]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert "LOADED" not in done.stderr
    return done


@pytest.mark.parametrize("name", ["train", "sweep", "run", "plan", "predict", "report", "doctor"])
def test_each_command_has_help(name):
    assert f"usage: bcgc {name}" in command("bcgc_mpi", name, "--help").stdout


def test_the_version_and_the_modules_own_help():
    assert __version__ in command("bcgc_mpi", "--version").stdout
    assert "--checkpoint-every" in command("bcgc_mpi.train", "--help").stdout


def test_plan_compares_with_the_baselines_and_draws():
    text = command("bcgc_mpi.plan", "--plot", "plan.png").stdout
    for words in ("A worker holds 100%", "uncoded", "3697.7", "limit", "Coding pays", "2.14×"):
        assert words in text
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def test_plan_simulates_auto_between_ddp_and_the_limit():
    text = command("bcgc_mpi.plan", "--scheme", "auto", "--pass-overhead", "0.05").stdout
    ddp, ours, limit = map(float, re.findall(r"([\d.]+) +[\d.]+×", text))
    assert (ddp, limit) == pytest.approx((3697.7 * 1.05, 522), rel=0.005)
    assert 1.05 * limit < ours < ddp / 5


def test_plan_says_when_coding_does_not_pay():
    assert "does not pay" in command("bcgc_mpi.plan", "--stragglers", "lognorm:s=0.1").stdout


def test_plan_json_has_the_papers_scale_and_can_be_loaded():
    flags = "--workers 10 --parameters 4e4 --samples 50 --cycles 1 --scheme single-block --json"
    flags += " --stragglers shifted-exp:mu=0.1,t0=1 --deadline 3162277.66"
    Path("plan.json").write_text(text := command("bcgc_mpi.plan", *flags.split()).stdout)
    assert json.loads(text)["completion_probability"] == pytest.approx(0.4407, abs=1e-4)
    assert Plan.load("plan.json").parameters == 40_000


def test_bad_input_is_one_line_and_status_two():
    done = command("bcgc_mpi.plan", "--worker", "3")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: --worker is not a flag of `bcgc plan`. Did you mean --workers?\n"


def test_flags_override_a_config_and_a_run_writes_its_own():
    Path("job.toml").write_text(
        "Steps = 7\r\nbatch-size = 9\r\nlr = 1\r\ncode = 'Cyclic'\r\n", encoding="utf-8-sig"
    )
    settings = read_settings(["--config", "job.toml", "--steps", "8", "--out", "."])
    assert (settings.steps, settings.batch_size, settings.lr) == (8, 9, 1.0)
    assert settings.code == "cyclic"
    settings.save()
    assert read_settings(["--config", "config.toml", "--out", ".", "--overwrite"]).steps == 8
    assert read_settings(["--resume", "."]).batch_size == 9


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("step = 3", "Did you mean steps"),
        ('steps = "3"', "whole number"),
        ("steps 3", "not valid TOML"),
    ],
)
def test_a_bad_config_is_named(text, words):
    Path("job.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        read_settings(["--config", "job.toml"])
