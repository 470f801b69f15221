"""A GPT on the bytes of Python's standard library."""

import sysconfig
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

BYTES, HEAD_WIDTH = 256, 32
# Installations differ in whether they have these.
OPTIONAL_FOLDERS = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}


def source_windows(context: int, files: int | None = None) -> Tensor:
    """Return rows of ``context + 1`` bytes that do not overlap, in a fixed random order."""
    root = Path(sysconfig.get_path("stdlib"))
    folders = sorted(path for path in root.iterdir() if path.name not in OPTIONAL_FOLDERS)
    paths = sorted(root.glob("*.py"))
    paths += [path for folder in folders if not files for path in sorted(folder.rglob("*.py"))]
    text = bytearray(b"".join(path.read_bytes() for path in paths[:files]))
    windows = torch.frombuffer(text, dtype=torch.uint8).unfold(0, context + 1, context + 1)
    return windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))].long()


class Block(nn.Module):
    """Causal attention and a two-layer network, each after a LayerNorm."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mix = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        """Map ``[batch, context, width]`` to the same shape."""
        heads = self.project(hidden).unflatten(2, (3, -1, HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        queries, keys, values = heads
        attended = functional.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        hidden = hidden + self.merge(attended.transpose(1, 2).flatten(2))
        return hidden + self.mix(hidden)


class GPT(nn.Module):
    """It begins with the same weights every time, drawn as GPT-2's are."""

    def __init__(self, context: int, width: int, depth: int) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.tokens, self.places = nn.Embedding(BYTES, width), nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(depth)), nn.LayerNorm(width))
        self.head = nn.Linear(width, BYTES)
        for name, param in self.named_parameters():
            if param.dim() == 2:
                is_residual = name.endswith(("merge.weight", "mix.3.weight"))
                nn.init.normal_(param, std=0.02 / (2 * depth) ** (is_residual / 2))

    def forward(self, windows: Tensor) -> dict[str, Tensor]:
        """Return the mean cross-entropy of each byte but the first, as ``Trainer`` wants it."""
        logits = self.head(self.blocks(self.tokens(windows[:, :-1]) + self.places.weight))
        loss = functional.cross_entropy(logits.flatten(0, 1).float(), windows[:, 1:].flatten())
        return {"loss": loss}
