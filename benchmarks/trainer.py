"""`BcgcTrainer` beside the stock Trainer under DDP, with the first worker three times as slow.

    python benchmarks/trainer.py

Both fine-tune MiniLM on paragraphs of Python's help, with 32 in a step. Under DDP each of two
workers has one batch of 16, and ours share 8 batches of 4. The slow worker sleeps after each
forward and each backward pass, for twice as long as that took.

With --dpo, TRL's DPOTrainer trains a Llama of 4 layers of width 128 on three workers, with 4
batches of 4 pairs for each.
"""

from __future__ import annotations

import argparse
import collections
import copy
import functools
import itertools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import types
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness.models import paragraphs
from harness.results import new_folder, parser, report
from harness.turns import ratio, take_turns

from bcgc_mpi.cluster.host.environment import launched
from bcgc_mpi.native import keep_heap

CASES = {
    "Cut or filled to 64 tokens, with no padding": True,
    "Their own lengths, up to 128 tokens": False,
}
DPO_CASE = "DPO: 4 batches of 4 pairs for each of three workers"
OUR_BATCHES = 8
DPO_WORKERS = 3
DPO_BATCHES = 4
DPO_WORDS = 1000
ARGUMENTS = {
    "save_strategy": "no",
    "logging_strategy": "no",
    "disable_tqdm": True,
    "ddp_find_unused_parameters": False,
    "ddp_broadcast_buffers": False,
    "use_cpu": True,
}
NAME, SHARE, WARM_UP, SLOWNESS = "sentence-transformers/all-MiniLM-L6-v2", 16, 3, 3
#: Each worker's own. It is passed in `frozen`, so that writing to it does not end the sharing.
CLOCK = types.SimpleNamespace(began=0.0)


def slow_down(model: torch.nn.Module, slow: bool) -> None:
    """Every rank has the hooks, since a worker's model follows rank 0's."""

    def begin(*_: Any) -> None:
        CLOCK.began = time.thread_time()

    def end(*_: Any) -> None:
        time.sleep(slow * (SLOWNESS - 1) * (time.thread_time() - CLOCK.began))
        begin()

    model.register_forward_pre_hook(begin)
    model.register_forward_hook(end)

    def before_the_embeddings(module: Any, inputs: Any, output: torch.Tensor) -> None:
        if output.requires_grad:  # Its gradient is the backward pass's last but the embeddings'.
            output.register_hook(end)

    model.get_input_embeddings().register_forward_hook(before_the_embeddings)


def mean_step(trainer: Any) -> float:
    """Train, and give the mean seconds of a step after the first few. On our workers it is 0."""
    import transformers

    times = []

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, *_: Any, **__: Any) -> None:
            times.append(time.perf_counter())

    trainer.add_callback(Clock())
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    return float(np.diff(times[WARM_UP - 1 :]).mean()) if times else 0.0


def train_dpo(ours: bool, steps: int, slow: bool, seed: int) -> float:
    import datasets
    import tokenizers
    import transformers
    import trl

    datasets.disable_progress_bars()
    texts = [words for words in paragraphs() if len(words) >= 48]
    special = {"pad_token": "<pad>", "eos_token": "<eos>", "unk_token": "<unk>"}
    common = collections.Counter(itertools.chain(*texts)).most_common(DPO_WORDS)
    vocabulary = {word: n for n, word in enumerate([*special.values(), *dict(common)])}
    splitter = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<unk>"))
    splitter.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=splitter, **special)
    parts = {"prompt": 0, "chosen": 16, "rejected": 32}
    pairs = {name: [" ".join(w[at : at + 16]) + " " for w in texts] for name, at in parts.items()}
    sizes = {"hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 4}
    config = transformers.LlamaConfig(vocab_size=len(tokenizer), num_attention_heads=4, **sizes)
    torch.manual_seed(seed)
    model = transformers.LlamaForCausalLM(config)
    reference = copy.deepcopy(model)
    with tempfile.TemporaryDirectory() as folder:
        arguments = trl.DPOConfig(
            folder,
            per_device_train_batch_size=4,
            gradient_accumulation_steps=DPO_BATCHES * (DPO_WORKERS if ours else 1),
            gradient_checkpointing=False,
            bf16=False,
            max_length=48,
            max_steps=steps,
            seed=seed,
            **ARGUMENTS,
        )
        data = datasets.Dataset.from_dict(pairs)
        trainer = trl.DPOTrainer(
            model, reference, arguments, train_dataset=data, processing_class=tokenizer
        )
        if ours:
            from bcgc_mpi.integrations.transformers import distribute

            distribute(trainer, frozen=[CLOCK])
        slow_down(model, slow)
        slow_down(reference, slow)
        return mean_step(trainer)


def train(kind: Any, steps: int, batches: int, slow: bool, padded: bool, seed: int) -> float:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(NAME)
    how = {"padding": "max_length", "max_length": 64} if padded else {"max_length": 128}
    samples = [
        {**tokenizer(" ".join(words), truncation=True, **how), "label": int("is" in words)}
        for words in paragraphs()
    ]
    for sample in samples if padded else ():  # Nothing is left to trim.
        sample["attention_mask"] = [1] * 64
    slow_down(model, slow)
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=2 * SHARE // batches if batches > 1 else SHARE,
            gradient_accumulation_steps=batches,
            max_steps=steps,
            seed=seed,
            **ARGUMENTS,
        )
        return mean_step(kind(model, arguments, train_dataset=samples, processing_class=tokenizer))


def rank(side: str, steps: int, seed: int, path: Path, dpo: bool) -> None:
    keep_heap()
    if side == "ours":
        from bcgc_mpi.integrations.transformers import BcgcTrainer

        kind = functools.partial(BcgcTrainer, bcgc_options={"frozen": [CLOCK]})
        number, batches, slow = launched()[1], OUR_BATCHES, 1
    else:
        from transformers import Trainer as kind

        number, batches, slow = int(os.environ["RANK"]), 1, 0
    if dpo:
        seconds = [train_dpo(side == "ours", steps, number == slow, seed)]
    else:
        seconds = [train(kind, steps, batches, number == slow, own, seed) for own in CASES.values()]
    if not number:
        path.write_text(json.dumps(seconds))


def main() -> None:
    flags = parser(__doc__, "trainer", repeats=3)
    flags.add_argument("--steps", type=int, default=11, help="in each turn")
    flags.add_argument("--dpo", action="store_true", help="TRL's DPOTrainer, with accumulation")
    flags.add_argument("--side", help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.side:
        return rank(args.side, args.steps, args.seed, args.out, args.dpo)
    folder = new_folder(args)
    workers = DPO_WORKERS if args.dpo else 2
    names = [DPO_CASE] if args.dpo else list(CASES)

    def launch(side: str, turn: int) -> list[float]:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        command = ["bcgc_mpi", "run", f"--workers={workers}", "--interface=lo"]
        if side == "DDP":
            command = [
                "torch.distributed.run",
                f"--nproc-per-node={workers}",
                "--master-addr=127.0.0.1",
                f"--master-port={port}",
            ]
        path = folder / f"{side}-{turn}.json"
        command += [
            __file__,
            f"--side={side}",
            f"--steps={args.steps}",
            f"--seed={args.seed + turn}",
            f"--out={path}",
            *["--dpo"] * args.dpo,
        ]
        variables = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
        subprocess.run([sys.executable, "-m", *command], env=variables, check=True, timeout=900)
        return json.loads(path.read_text())

    rivals = {side: functools.partial(launch, side) for side in ("DDP", "ours")}
    theirs, ours = (np.array(own).T for own in take_turns(rivals, args.repeats).values())
    rows = [
        {"texts": name, "DDP, s": float(np.median(ddp)), "speed-up": ratio(ddp, own)}
        for name, ddp, own in zip(names, theirs, ours, strict=True)
    ]
    report(folder, rows)


if __name__ == "__main__":
    main()
