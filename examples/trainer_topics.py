"""The Hugging Face Trainer, with one changed line. It needs the extra `transformers`.

bcgc run --workers 2 examples/trainer_topics.py

MiniLM learns which topic of Python's own help a paragraph comes from.
"""

import random
from pydoc_data.topics import topics

from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    TrainingArguments,
    set_seed,
)

from bcgc_mpi.integrations.transformers import BcgcTrainer

NAME, TOPICS = "sentence-transformers/all-MiniLM-L6-v2", ["debugger", "formatstrings", "import"]
set_seed(0)
tokenizer = AutoTokenizer.from_pretrained(NAME)
samples = [
    {**tokenizer(paragraph, truncation=True, max_length=48), "label": label}
    for label, topic in enumerate(TOPICS)
    for paragraph in topics[topic].split("\n\n")
    if len(paragraph.split()) > 8
]
random.shuffle(samples)

trainer = BcgcTrainer(
    AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=len(TOPICS)),
    TrainingArguments(
        per_device_train_batch_size=4,
        gradient_accumulation_steps=4,  # The workers share these batches.
        learning_rate=2e-4,
        num_train_epochs=2,
        save_strategy="no",
    ),
    train_dataset=samples[40:],
    eval_dataset=samples[:40],
    processing_class=tokenizer,
    compute_metrics=lambda found: {"accuracy": (found[0].argmax(1) == found[1]).mean()},
)
trainer.train()
accuracy = trainer.evaluate()["eval_accuracy"]
if trainer.is_world_process_zero():
    print(f"accuracy {accuracy:.1%}")
