"""Fine-tunes distilgpt2 (tied weights, padded batches), and checks the loss against one process.

pip install transformers
bcgc run -n 4 examples/finetune_gpt2.py
"""

import copy
import itertools

import torch
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import bcgc_mpi

NAME = "distilbert/distilgpt2"
tokenizer = AutoTokenizer.from_pretrained(NAME)
tokenizer.pad_token = tokenizer.eos_token
model = AutoModelForCausalLM.from_pretrained(NAME).eval()  # No dropout, for the comparison.
subjects = ["A worker", "The slowest machine in the rack", "Rank seven", "The node by the window"]
deeds = ["is late.", "sends its first block.", "drops a step that the master has already finished."]
texts = [" ".join(pair) for pair in itertools.product(subjects, deeds)]


def collate_fn(batch: list[str]) -> dict[str, torch.Tensor]:
    return dict(tokenizer(batch, padding=True, return_tensors="pt"))


def loss_fn(model: nn.Module, batch: dict[str, torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    """The sum and the count: texts differ in length, so a mean of means would be wrong."""
    logits, real = model(**batch).logits[:, :-1], batch["attention_mask"][:, 1:].bool()
    targets = batch["input_ids"][:, 1:]
    return nn.functional.cross_entropy(logits[real], targets[real], reduction="sum"), real.sum()


with bcgc_mpi.connect(model, loss_fn, texts, collate_fn=collate_fn, min_redundancy=1) as master:
    if master is not None:
        alone = copy.deepcopy(model)
        optimizer = torch.optim.AdamW([*model.parameters(), *alone.parameters()], lr=1e-4)
        for _ in range(2):
            for indices in master.batches(6):
                optimizer.zero_grad()
                loss = master.backward(indices)
                plain = torch.div(*loss_fn(alone, collate_fn([texts[index] for index in indices])))
                plain.backward()
                optimizer.step()
                print(f"step {master.step}: loss {loss:.5f}, in one process {plain.item():.5f}")
