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


def collate_fn(texts: list[str]) -> dict[str, torch.Tensor]:
    batch = dict(tokenizer(texts, padding=True, return_tensors="pt"))
    return batch | {"labels": batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)}


def loss_fn(model: nn.Module, batch: dict[str, torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    """`.loss` is a mean over tokens, and texts differ in length. So give its sum and its count."""
    count = (batch["labels"][:, 1:] != -100).sum()
    return model(**batch).loss * count, count


with bcgc_mpi.connect(model, loss_fn, texts, collate_fn=collate_fn, cut="always") as master:
    if master is not None:
        alone = copy.deepcopy(model)
        optimizer = torch.optim.AdamW([*model.parameters(), *alone.parameters()], lr=1e-4)
        for _ in range(2):
            for indices in master.batches(6):
                optimizer.zero_grad()
                loss = master.backward(indices)
                plain = alone(**collate_fn([texts[index] for index in indices])).loss
                plain.backward()
                optimizer.step()
                print(f"step {master.step}: loss {loss:.5f}, in one process {plain.item():.5f}")
