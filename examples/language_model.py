"""Train a small GPT from scratch on any text file, a byte at a time, and write with it."""

import argparse
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

from clipopt import AutoSSTM, GradientClipper
from clipopt.command import Parser, run_command
from clipopt.integrations.tensorboard import TensorBoardMonitor

BYTES, CONTEXT, WIDTH, BATCH_SIZE = 256, 64, 96, 16
REPORT_EVERY = 100  # steps
VALIDATION_WINDOWS = 128
ADAMW_LR = 3e-3
ADAMW_WARM_UP = 0.05  # of the steps; a linear decay follows


class GPT(nn.Module):
    """Three transformer layers that predict each next byte."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(BYTES, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(3)
        )
        self.norm, self.head = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, BYTES)

    def forward(self, text: Tensor) -> Tensor:
        """Return the logits of the byte after each one."""
        hidden = self.tokens(text) + self.places.weight[: text.shape[1]]
        mask = nn.Transformer.generate_square_subsequent_mask(text.shape[1], text.device)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(self.norm(hidden))

    def loss(self, text: Tensor, offsets: Tensor) -> Tensor:
        """Return the mean cross-entropy of the windows that begin at these offsets."""
        windows = text[offsets[:, None] + torch.arange(CONTEXT + 1)]
        windows = windows.to(self.head.weight.device, torch.long)
        return functional.cross_entropy(self(windows[:, :-1]).mT, windows[:, 1:])

    @torch.no_grad()
    def write(self, start: Tensor, length: int) -> str:
        """Return a sampled continuation."""
        text = start.to(self.head.weight.device, torch.long)
        for _ in range(length):
            chances = self(text[None, -CONTEXT:])[0, -1].div(0.8).softmax(0)
            text = torch.cat([text, torch.multinomial(chances, 1)])
        written = bytes(text[len(start) :].tolist()).decode(errors="replace")
        return "".join(letter for letter in written if letter.isprintable() or letter == "\n")


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = Parser(description=__doc__)
    add = parser.add_argument
    add("file", nargs="?", type=Path, default=Path(argparse.__file__), help="default: some Python")
    about = "AutoSSTM with either preconditioner, or AdamW with a schedule; default: matrix"
    add("--optimizer", choices=["matrix", "diagonal", "adamw"], default="matrix", help=about)
    add("--lr", type=float, help=f"AdamW's peak rate; default: {ADAMW_LR}, or the checkpoint's")
    add("--steps", type=int, default=600, help="in all; default: 600")
    add("--resume", action="store_true", help="go on from the checkpoint in the folder")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    add("--out", type=Path, help="default: runs/language-model/ and the optimizer's name")
    options = parser.parse_args()
    options.out = options.out or Path("runs", "language-model", options.optimizer)
    if options.lr is not None and options.optimizer != "adamw":
        parser.error("--lr is for --optimizer adamw; AutoSSTM finds its own")
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    if (options.out / "checkpoint.pt").exists() != options.resume:
        missing = f"there is no checkpoint in {options.out}"
        present = f"{options.out} has a run; pass --resume, or another --out"
        parser.error(missing if options.resume else present)
    return options


def build_optimizer(model: GPT, options: argparse.Namespace) -> Optimizer:
    """Return the chosen optimizer. AdamW gets a clipper, which the monitor can read too."""
    if options.optimizer == "adamw":
        return GradientClipper(torch.optim.AdamW(model.parameters()), clip=1.0)
    return AutoSSTM(model.parameters(), weight_decay=0.01, precondition=options.optimizer)


def main() -> None:
    """Train, with a checkpoint at each report."""
    options = parse_options()
    content = options.file.read_bytes()
    if len(content) < 20 * CONTEXT:
        raise ValueError(f"{options.file} is too short; it needs {20 * CONTEXT} bytes")
    text = torch.frombuffer(bytearray(content), dtype=torch.uint8)
    split, last = len(text) * 9 // 10, len(text) - CONTEXT - 1
    held_out = torch.linspace(split, last, VALIDATION_WINDOWS, dtype=torch.float64).long()
    torch.manual_seed(0)
    model = GPT().to(options.device)
    optimizer, path, done = build_optimizer(model, options), options.out / "checkpoint.pt", 0
    run = {"text": zlib.crc32(content), "optimizer": options.optimizer}
    peak_lr = ADAMW_LR
    if options.resume:
        saved = torch.load(path, "cpu", weights_only=True)
        if saved["run"] != run:
            raise ValueError(f"{path} is from another text or another --optimizer")
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        done, peak_lr = saved["step"], saved["peak_lr"]
        if done >= options.steps:
            raise ValueError(f"{path} has {done} steps already; --steps is the total, so raise it")
        print(f"Resuming after step {done} of {options.steps}.")
    peak_lr = peak_lr if options.lr is None else options.lr
    set_mode = getattr(optimizer, "train", lambda mode: None)  # AdamW keeps no averaged weights

    with SummaryWriter(options.out, purge_step=done + 1) as writer:
        monitor = TensorBoardMonitor(optimizer, writer, model=model, interval=20)
        for step in range(done + 1, options.steps + 1):
            set_mode(True)
            if options.optimizer == "adamw":
                share = min(step / (ADAMW_WARM_UP * options.steps), 1 - (step - 1) / options.steps)
                optimizer.param_groups[0]["lr"] = peak_lr * share
            random = torch.Generator().manual_seed(step)  # so a resumed run has the same batches
            offsets = torch.randint(split - CONTEXT, (BATCH_SIZE,), generator=random)
            monitor.label(offsets)  # a spike then says where in the file to look
            optimizer.zero_grad()
            model.loss(text, offsets).backward()
            optimizer.step()
            if step % REPORT_EVERY == 0 or step == options.steps:
                set_mode(False)  # validate and save the averaged weights
                with torch.no_grad():
                    loss = model.loss(text, held_out).item()
                writer.add_scalar("validation loss", loss, step)
                print(f"step {step}: validation loss {loss:.3f}", flush=True)
                state: dict[str, Any] = {
                    "model": model.state_dict(),
                    "optimizer": optimizer.state_dict(),
                }
                state |= {"step": step, "run": run, "peak_lr": peak_lr}
                torch.save(state, path.with_suffix(".partial"))
                path.with_suffix(".partial").replace(path)
    print(f"\n{model.write(text[split : split + CONTEXT], 200)}\n")
    print(f"Checkpoint: {path}\nLogs: tensorboard --logdir {options.out.parent}")


if __name__ == "__main__":
    run_command(main)
