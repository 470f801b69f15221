"""AutoSSTM in Hugging Face's Trainer: a tiny GPT-2 learns Python, a byte at a time."""

import argparse
from pathlib import Path

import torch
from torch.utils.data import random_split
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments, set_seed

from clipopt.integrations.transformers import use_auto_sstm


def main() -> None:
    """Train for 200 steps, and keep the best checkpoint."""
    set_seed(0)
    text = torch.tensor(list(Path(argparse.__file__).read_bytes()))
    rows = [{"input_ids": row, "labels": row} for row in text.unfold(0, 32, 32)]
    training, test = random_split(rows, [0.9, 0.1])  # type: ignore[arg-type, var-annotated]
    sizes = {"vocab_size": 256, "n_positions": 32, "n_embd": 32, "n_layer": 2, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config.from_dict({**sizes, "bos_token_id": 0, "eos_token_id": 0}))
    arguments = TrainingArguments(
        "runs/trainer",
        max_steps=200,
        weight_decay=0.01,
        logging_steps=50,
        eval_strategy="steps",
        eval_steps=100,
        save_steps=100,
        load_best_model_at_end=True,
        report_to="none",
    )
    trainer = Trainer(model, arguments, train_dataset=training, eval_dataset=test)
    use_auto_sstm(trainer).train()
    print(f"test loss {trainer.evaluate()['eval_loss']:.2f}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
