"""The Hugging Face Trainer under mpirun, or with one rank the stock one."""

import json
import os
import signal
from pathlib import Path
from unittest import mock

import peft
import torch
import transformers
from transformers import BertConfig, EarlyStoppingCallback, GPT2Config, TrainingArguments

from bcgc_mpi import InputError
from bcgc_mpi.cluster.channel import Channel
from bcgc_mpi.integrations.transformers import BcgcTrainer
from tests.ranks.common import RANK, SIZE, flat, main, pid_of

Trainer = BcgcTrainer if SIZE > 1 else transformers.Trainer
TEXTS = [[1 + n * k % 47 for k in range(2 + n * n % 29)] for n in range(90)]


def padded(texts):
    ids = torch.nn.utils.rnn.pad_sequence([*map(torch.tensor, texts)], batch_first=True)
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


def for_next_token(texts):
    batch = padded(texts)
    return batch | {"labels": batch["input_ids"].masked_fill(batch["input_ids"] == 0, -100)}


def for_classes(texts):
    return padded(texts) | {"labels": torch.tensor([len(text) % 3 for text in texts])}


def for_spans(texts):
    ends = torch.tensor([len(text) - 1 for text in texts])
    return padded(texts) | {"start_positions": ends // 2, "end_positions": ends}


def gpt(width=16):
    torch.manual_seed(0)
    drops = {
        "resid_pdrop": 0.0,
        "embd_pdrop": 0.0,
        "attn_pdrop": 0.0,
        "bos_token_id": 0,
        "eos_token_id": 0,
    }
    config = GPT2Config(vocab_size=48, n_positions=32, n_embd=width, n_layer=1, n_head=2, **drops)
    return transformers.GPT2LMHeadModel(config)


def bert(kind):
    torch.manual_seed(RANK)
    sizes = {
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    }
    drops = {
        "hidden_dropout_prob": 0.0,
        "attention_probs_dropout_prob": 0.0,
        "initializer_range": 0.3,
    }
    return kind(
        BertConfig(vocab_size=48, num_labels=2 + ("Sequence" in kind.__name__), **sizes, **drops)
    )


class Distilling(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs)
        penalty = outputs.logits.square().mean()
        if model.training:
            self.log({"penalty": penalty.item()})
        loss = outputs.loss + self.weight * self.state.global_step * penalty
        return (loss, outputs) if return_outputs else loss


class Freezer(transformers.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        if SIZE > 1 and state.global_step in (4, state.max_steps):
            os.kill(pid_of(2), signal.SIGSTOP if state.global_step == 4 else signal.SIGCONT)


def _trainer(name, model, collate, kind=Trainer, callbacks=None, **more):
    usual = {"per_device_train_batch_size": 12, "gradient_accumulation_steps": 2, "optim": "sgd"}
    usual |= {"learning_rate": 0.3, "max_grad_norm": 0.5, "warmup_steps": 2, "num_train_epochs": 2}
    usual |= {"eval_strategy": "epoch", "save_strategy": "epoch", "logging_steps": 1}
    usual |= {"use_cpu": True, "disable_tqdm": True, "per_device_eval_batch_size": 14}

    def figures(found):
        logits = torch.tensor(found[0][0] if isinstance(found[0], tuple) else found[0])
        return {"order": (logits.flatten(1).mean(1) @ torch.arange(30.0)).item() / 1000}

    arguments = TrainingArguments(f"{name}-{SIZE}", **usual | more)
    return kind(
        model, arguments, collate, TEXTS, TEXTS[:30], compute_metrics=figures, callbacks=callbacks
    )


def _train(name, trainer, **more):
    output, timed = trainer.train(**more), ("runtime", "second", "time")
    history = [(one["step"], *item) for one in trainer.state.log_history for item in one.items()]
    found = {"weights": flat(one.detach() for one in trainer.model.parameters()).tolist()}
    found |= {"steps": output.global_step, "val_loss": trainer.evaluate()["eval_loss"]}
    found |= {"zero": trainer.is_world_process_zero() and trainer.args.should_save}
    found["logged"] = [one for one in history if not one[1].endswith(timed)]
    Path(f"{name}-{RANK}.json").write_text(json.dumps(found))


def everything():
    classifier = transformers.BertForSequenceClassification
    best = {"load_best_model_at_end": True, "num_train_epochs": 9}
    _train(
        "stopped",
        _trainer("lm", gpt(), for_next_token, callbacks=[EarlyStoppingCallback(1, 5)], **best),
    )
    _train(
        "resumed",
        trainer := _trainer("lm", gpt(), for_next_token, num_train_epochs=3),
        resume_from_checkpoint=True,
    )
    _train("again", trainer)
    _train("bf16", _trainer("bf16", bert(classifier), for_classes, bf16=True))
    _train("frozen", _trainer("frozen", bert(classifier), for_classes, callbacks=[Freezer()]))
    _train("spans", _trainer("spans", bert(transformers.BertForQuestionAnswering), for_spans))
    trainer = _trainer("own", bert(classifier), for_classes, Distilling)
    trainer.weight, trainer.loss_is_scaled_for_ga = 0.1, False
    _train("own", trainer)


def lora():
    """The bytes that rank 0 sends in training, and those of the model."""
    config = peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True)
    model, sent, send = peft.get_peft_model(gpt(512), config), [0], Channel.send_bytes

    def counting(self, buffer, *rest):
        sent[0] += len(buffer)
        return send(self, buffer, *rest)

    with mock.patch.object(Channel, "send_bytes", counting):
        _train("lora", _trainer("lora", model, for_next_token, num_train_epochs=1))
    return [sent[0], sum(one.nbytes for one in model.parameters())]


def refusal():
    (arguments := TrainingArguments("refused", use_cpu=True)).deepspeed = "zero.json"
    try:
        SIZE > 1 and BcgcTrainer(gpt(), arguments)
    except InputError as error:
        return str(error)


if __name__ == "__main__":
    main(everything, lora, refusal, shared=False)
