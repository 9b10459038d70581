"""Hugging Face trainers on tiny models, each with the workers and stock."""

import copy
import json
from pathlib import Path

import datasets
import peft
import sentence_transformers
import tokenizers
import torch
import transformers
import trl
from torch.nn import functional

from bcgc_mpi import InputError
from bcgc_mpi.integrations.transformers import distribute
from tests.ranks.common import RANK, main
from tests.ranks.frameworks import compared, weights

CASES = []
case = compared(CASES)
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()
datasets.disable_progress_bars()

WORDS = ["<pad>", "<eos>", "<unk>", *(f"w{number}" for number in range(37))]
SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "vocab_size": len(WORDS), "pad_token_id": 0}
USUAL = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4, "optim": "sgd"}
USUAL |= {"learning_rate": 0.3, "num_train_epochs": 1, "logging_steps": 1, "save_strategy": "no"}
USUAL |= {"use_cpu": True, "disable_tqdm": True, "bf16": False, "report_to": "none"}
USUAL |= {"per_device_eval_batch_size": 4, "eval_strategy": "epoch", "output_dir": "trained"}


def tokenizer():
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: n for n, w in enumerate(WORDS)}, "<unk>")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "<pad>", "eos_token": "<eos>", "unk_token": "<unk>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, **special)


def texts(*columns, rows=30):
    def text(row, column):
        return (
            "".join(f" w{(row * 7 + column + n * n) % 37}" for n in range(2 + (row + column) % 7))
            + " "
        )

    own = {name: [text(row, n) for row in range(rows)] for n, name in enumerate(columns)}
    return datasets.Dataset.from_dict(own)


def llama(kind=transformers.LlamaForCausalLM, **more):
    return kind(transformers.LlamaConfig(**SIZES, eos_token_id=1, bos_token_id=1, **more))


def tokens():
    ids, mask = torch.randint(3, 40, (30, 10)), torch.arange(10) < torch.randint(3, 11, (30, 1))
    rows = zip(ids, mask.long(), ids.masked_fill(~mask, -100), strict=True)
    return [{"input_ids": i, "attention_mask": m, "labels": labels} for i, m, labels in rows]


def stock(model=None, kind=transformers.Trainer, **more):
    model, data = model or llama(), tokens()
    return kind(model, transformers.TrainingArguments(**USUAL | more), None, data, data)


def ready(shared, trainer, **options):
    trainer.remove_callback(transformers.PrinterCallback)
    return distribute(trainer, **options) if shared else trainer


def figures(trainer):
    history = enumerate(trainer.state.log_history)
    logged = {f"{name} {n}": value for n, one in history for name, value in one.items()}
    return logged | {"weights": weights(trainer.model)}


def train(shared, trainer):
    ready(shared, trainer).train()
    return figures(trainer)


def sft(shared, peft_config=None, **more):
    data, arguments = texts("text"), trl.SFTConfig(**USUAL | more)
    how = {"processing_class": tokenizer(), "peft_config": peft_config}
    return train(
        shared, trl.SFTTrainer(llama(), arguments, train_dataset=data, eval_dataset=data, **how)
    )


@case
def sft_with_packing(shared):
    return sft(shared, packing=True, max_length=12, per_device_train_batch_size=1)


@case
def sft_with_lora(shared):
    return sft(shared, peft.LoraConfig(r=2, task_type="CAUSAL_LM"), num_train_epochs=2)


@case
def sft_with_offloading(shared):
    """TRL's own context needs a GPU. This one counts, and changes what the backward pass gets."""

    class Offloading(torch.autograd.graph.saved_tensors_hooks):
        def __init__(self):
            self.tensors = 0
            super().__init__(self.pack, lambda tensor: tensor)

        def pack(self, tensor):
            self.tensors += 1
            return tensor.detach() * 0.9 if tensor.is_floating_point() else tensor

    data, arguments = texts("text"), trl.SFTConfig(**USUAL | {"eval_strategy": "no"})
    arguments.activation_checkpointing = False
    trainer = trl.SFTTrainer(llama(), arguments, train_dataset=data, processing_class=tokenizer())
    trainer.maybe_activation_offload_context = Offloading()
    return train(shared, trainer)


@case
def dpo(shared):
    model, data = llama(), texts("prompt", "chosen", "rejected")
    how = {"train_dataset": data, "eval_dataset": data, "processing_class": tokenizer()}
    return train(shared, trl.DPOTrainer(model, copy.deepcopy(model), trl.DPOConfig(**USUAL), **how))


@case
def reward_model(shared):
    model, data = (
        llama(transformers.LlamaForSequenceClassification, num_labels=1),
        texts("chosen", "rejected"),
    )
    how = {"train_dataset": data, "eval_dataset": data, "processing_class": tokenizer()}
    return train(shared, trl.RewardTrainer(model, trl.RewardConfig(**USUAL), **how))


@case
def sequence_to_sequence(shared):
    sizes = {
        "d_model": 16,
        "d_ff": 16,
        "d_kv": 8,
        "num_layers": 1,
        "num_heads": 2,
        "vocab_size": 40,
    }
    config = transformers.T5Config(**sizes, dropout_rate=0.0, decoder_start_token_id=0)
    model, data = transformers.T5ForConditionalGeneration(config), tokens()
    arguments = transformers.Seq2SeqTrainingArguments(**USUAL, predict_with_generate=True)
    trainer = transformers.Seq2SeqTrainer(
        model, arguments, None, data, data, processing_class=tokenizer()
    )
    found = train(shared, trainer)
    return found | {"generated": trainer.predict(data, max_length=6).predictions}


@case
def sentence_embeddings(shared):
    if not Path(folder := f"encoder-{RANK}").exists():
        still = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
        transformers.BertModel(transformers.BertConfig(**SIZES, **still)).save_pretrained(folder)
        tokenizer().save_pretrained(folder)
    model, data = sentence_transformers.SentenceTransformer(folder), texts("anchor", "positive")
    loss = sentence_transformers.sentence_transformer.losses.MultipleNegativesRankingLoss(model)
    arguments = sentence_transformers.SentenceTransformerTrainingArguments(**USUAL)
    trainer = sentence_transformers.SentenceTransformerTrainer(
        model, arguments, data, data, loss=loss
    )
    return train(shared, trainer)


class Counting(transformers.Trainer):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._tokens = 0

    def compute_loss(self, model, inputs, *args, **kwargs):
        self._tokens += int(inputs["attention_mask"].sum())
        self.log({"so far": self._tokens, "rows": len(inputs["labels"])})
        return super().compute_loss(model, inputs, *args, **kwargs)


@case
def a_counter_in_whole_batches(shared):
    return train(shared, stock(kind=Counting))


@case
def one_batch_for_each_step(shared):
    return train(
        shared, stock(kind=Counting, gradient_accumulation_steps=1, per_device_train_batch_size=10)
    )


@case
def a_counter_that_the_step_computes_with(shared):
    class Reading(transformers.Trainer):
        calls = 0

        def compute_loss(self, model, inputs, *args, **kwargs):
            self.calls += 1
            self.log({"third": self.calls % 3})
            return super().compute_loss(model, inputs, *args, **kwargs)

    return train(shared, stock(kind=Reading))


@case
def an_adversarial_training_step(shared):
    class Perturbing(transformers.Trainer):
        def training_step(self, model, inputs, items):
            loss, table = (
                super().training_step(model, inputs, items),
                model.model.embed_tokens.weight,
            )
            table.data += (change := 0.01 * table.grad / table.grad.norm())
            super().training_step(model, inputs, items)
            table.data -= change
            return loss

    return train(shared, stock(kind=Perturbing))


class Weighting(transformers.Trainer):
    paired = False

    def compute_loss(self, model, inputs, *args, **kwargs):
        logits, labels = model(inputs["input_ids"]).logits[:, -1], inputs["input_ids"][:, 0]
        classes = torch.linspace(0.1, 5, 40)
        total = functional.cross_entropy(logits, labels, classes, reduction="sum")
        count = classes[labels].sum()
        return (total, count) if self.paired else total / count


def weighting(shared, accumulate, paired=False):
    sizes = {"gradient_accumulation_steps": accumulate, "per_device_train_batch_size": 10}
    trainer = stock(kind=Weighting, eval_strategy="no", **sizes)
    trainer.paired = paired and shared
    return train(shared, trainer)


@case
def class_weights_with_accumulation(shared):
    return weighting(shared, 2)


@case
def class_weights_as_a_pair(shared):
    return weighting(shared, 1, paired=True)


@compared(CASES, tolerance=2e-2)
def pooling_over_the_padding_in_bfloat16(shared):
    class Pooling(transformers.Trainer):
        def compute_loss(self, model, inputs, *args, **kwargs):
            logits = model(inputs["input_ids"], inputs["attention_mask"]).logits.mean(1)
            return functional.cross_entropy(logits, inputs["input_ids"][:, 0])

    sizes = {"gradient_accumulation_steps": 1, "per_device_train_batch_size": 15}
    before = weights(model := llama())
    trainer = stock(model, Pooling, bf16=True, eval_strategy="no", **sizes)
    for sample in trainer.train_dataset:
        del sample["labels"]
    found = train(shared, trainer)
    return {"moved": found["weights"] - before}


@case
def outputs_of_any_shape(shared):
    class Model(torch.nn.Linear):
        def forward(self, input_ids, attention_mask, labels):
            scores = super().forward(input_ids.float())
            return {
                "loss": scores.square().mean(),
                "parts": {"a": scores, "b": (scores.T @ scores,)},
            }

    found = ready(shared, trainer := stock(Model(10, 2))).predict(trainer.eval_dataset).predictions
    states = ready(shared, stock(llama(output_hidden_states=True))).predict(trainer.eval_dataset)
    return {"a": found["a"], "b": found["b"][0], "states": states.predictions[1][-1]}


@case
def evaluating_an_adapter_and_in_bfloat16(shared):
    model = peft.get_peft_model(llama(), peft.LoraConfig(r=2, task_type="CAUSAL_LM"))
    adapter = ready(shared, stock(model.requires_grad_(False))).evaluate()["eval_loss"]
    return {"adapter": adapter} | ready(shared, stock(bf16_full_eval=True)).evaluate()


def many_calls():
    """With NEFTune's noise. A resumed run must equal one that was not interrupted."""

    def run(out, seed=0, **more):
        torch.manual_seed(0)
        saving = {"save_strategy": "epoch", "output_dir": out + "-saved", "num_train_epochs": 2}
        trainer = stock(neftune_noise_alpha=5, seed=seed, data_seed=0, **saving)
        ready(True, trainer, out=out).train(**more)
        return trainer

    first = weights(run("record").model).tolist()
    resumed = weights(run("record", resume_from_checkpoint="record-saved/checkpoint-3").model)
    other = weights((trainer := run("again", seed=1)).model).tolist()
    trainer.evaluate()
    trainer.train()
    hooks = len(trainer.model.get_input_embeddings()._forward_hooks)
    transformers.TrainingArguments(**USUAL)
    own = [hooks, trainer.is_world_process_zero(), trainer.args.should_save]
    Path(f"after-{RANK}.json").write_text(json.dumps(own))
    return [first, resumed.tolist(), other]


def refusals():
    class Bypassing(transformers.Trainer):
        def training_step(self, model, inputs, items):
            self.accelerator.backward(loss := model(**inputs).loss)
            return loss.detach()

    def online():
        arguments = trl.GRPOConfig(**USUAL, num_generations=2, max_completion_length=4)
        data = {"train_dataset": texts("prompt"), "eval_dataset": texts("prompt")}
        how = {"args": arguments, "processing_class": tokenizer(), **data}
        return trl.GRPOTrainer(llama(), lambda completions, **_: [*map(len, completions)], **how)

    said = []
    calls = [ready(True, stock()).hyperparameter_search, lambda: distribute(3)]
    calls += [ready(True, one).train for one in (online(), stock(kind=Bypassing))]
    for call in calls:
        try:
            call()
        except InputError as error:
            said.append(str(error))
    return said


if __name__ == "__main__":
    main(*CASES, many_calls, refusals, shared=False)
