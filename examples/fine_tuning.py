"""Fine-tune a pretrained encoder to classify text, whole or by LoRA, with nothing to tune."""

import argparse
from pathlib import Path
from typing import Any

import torch

from clipopt import AutoSSTM

BATCH_SIZE = 16
MAX_TOKENS = 64


def read_rows(path: Path) -> list[tuple[str, str]]:
    """Return the label and the text of each line, or raise for a line that lacks either."""
    rows = []
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").splitlines(), start=1):
        parts = line.split(maxsplit=1)
        if len(parts) == 1:
            raise ValueError(f"{path}, line {number}: expected a label and then some text")
        rows += [(parts[0], parts[1])] if parts else []
    if len(rows) < 10 or len({label for label, _ in rows}) < 2:
        raise ValueError(f"{path} needs at least 10 lines and 2 labels")
    return rows


def load_model(name: str, labels: int, lora: bool) -> tuple[Any, Any]:
    """Return the encoder with a new head, and its tokenizer."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=labels)
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))
    return model, AutoTokenizer.from_pretrained(name)


def main() -> None:
    """Train on nine tenths of the lines, and test on the rest."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a folder or a name that transformers can load")
    parser.add_argument("file", type=Path, help="a label, a space and some text on each line")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--lr", type=float, default=1.0, help="AdamW's rate, if you have one")
    parser.add_argument("--lora", action="store_true", help="train adapters only; needs peft")
    parser.add_argument("--out", default="runs/fine_tuning", help="the model is saved here")
    options = parser.parse_args()
    torch.manual_seed(0)
    try:
        rows = read_rows(options.file)
        names = sorted({label for label, _ in rows})
        model, tokenizer = load_model(options.model, len(names), options.lora)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None

    def forward(chosen: torch.Tensor) -> tuple[Any, torch.Tensor]:
        texts = [rows[i][1] for i in chosen]
        labels = torch.tensor([names.index(rows[i][0]) for i in chosen])
        tokens = tokenizer(
            texts, padding=True, truncation=True, max_length=MAX_TOKENS, return_tensors="pt"
        )
        return model(**tokens, labels=labels), labels

    test, training = torch.randperm(len(rows)).tensor_split([len(rows) // 10])
    optimizer = AutoSSTM(model, lr=options.lr)
    model.train()
    for step in range(1, options.steps + 1):
        optimizer.zero_grad()
        loss = forward(training[torch.randint(len(training), (BATCH_SIZE,))])[0].loss
        loss.backward()
        optimizer.step()
        if step % 50 == 0:
            print(f"step {step}: loss {loss:.3f}, effective lr {optimizer.stats.effective_lr:.1e}")

    model.eval()  # the parameters now hold the averaged weights
    with torch.no_grad():
        outputs = map(forward, test.split(BATCH_SIZE))
        right = sum(int(output.logits.argmax(1).eq(labels).sum()) for output, labels in outputs)
    print(f"test accuracy {right / len(test):.1%}")
    model.save_pretrained(options.out)
    tokenizer.save_pretrained(options.out)


if __name__ == "__main__":
    main()
