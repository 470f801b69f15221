"""Measuring with torch operations. A table has one row of `Sizes` for each thing measured."""

import torch
from torch import Tensor

from . import flat
from .batch import Batch, state_dtype
from .device_scalars import place_vector

# torch's CPU norm adds in sequence, and loses digits on anything longer. Its sum does not.
ACCURATE_NORM_LENGTH = 4096


def measure(batch: Batch, survey: bool) -> Tensor:
    """Return one row for each tensor in tensor mode, and otherwise one for the batch."""
    rows = [_measure_part(batch, part, survey) for part in flat.buckets(batch.params)]
    return torch.cat(rows) if batch.settings.mode == "tensor" else merge_rows(torch.stack(rows))


def merge_rows(table: Tensor) -> Tensor:
    """Merge sizes along the first dimension, with no square that could overflow."""
    if len(table) == 1:
        return table[0]
    peaks = table[..., 0]
    peak = peaks.amax(0)
    squares = (table[..., 1] * (peaks / _nonzero(peak)).square()).sum(0)
    return torch.cat([peak.unsqueeze(-1), squares.unsqueeze(-1), table[..., 2:].sum(0)], dim=-1)


def _measure_part(batch: Batch, part: slice, survey: bool) -> Tensor:
    params = batch.params[part]
    lengths = [param.numel() for param in params]
    lengths = lengths if batch.settings.mode == "tensor" else [sum(lengths)]
    if batch.grads:
        magnitudes = flat.join(batch.grads[part]).abs()
        peaks = _peaks(magnitudes, lengths)
        divisors = _nonzero(peaks)
        divisors = divisors if len(lengths) == 1 else flat.spread(divisors, slice(None), lengths)
        squares = _sums(magnitudes.div_(divisors).square_(), lengths)
    else:
        peaks = squares = params[0].new_zeros(len(lengths), dtype=state_dtype(params[0].dtype))
    entries = place_vector(lengths, peaks)
    distances = [torch.zeros_like(peaks)] * 3
    if survey and "origin" in batch.state:
        distances = _survey(batch, part, lengths, entries)
    return torch.stack([peaks, squares, entries, *distances], dim=1)


def _survey(batch: Batch, part: slice, lengths: list[int], entries: Tensor) -> list[Tensor]:
    y = flat.join(batch.state["y"][part])
    travel = (y - flat.join(batch.state["origin"][part])).square_()
    extent = _sums(y.square(), lengths)
    if "second_moment" not in batch.state:
        return [_sums(travel, lengths), entries, extent]
    metric = flat.join(batch.state["second_moment"][part]).sqrt()
    return [_sums(travel.mul_(metric), lengths), _sums(metric, lengths), extent]


def _peaks(magnitudes: Tensor, lengths: list[int]) -> Tensor:
    pieces = [piece if len(piece) else piece.new_zeros(1) for piece in magnitudes.split(lengths)]
    if len(pieces) == 1:
        return pieces[0].amax(0, keepdim=True)
    return torch.stack(torch._foreach_norm(pieces, torch.inf))


def _sums(nonnegative: Tensor, lengths: list[int]) -> Tensor:
    if len(lengths) == 1:
        return nonnegative.sum(0, keepdim=True)
    pieces = nonnegative.split(lengths)
    if nonnegative.is_cpu and max(lengths) > ACCURATE_NORM_LENGTH:
        return torch.stack([piece.sum() for piece in pieces])
    return torch.stack(torch._foreach_norm(pieces, 1))


def _nonzero(peaks: Tensor) -> Tensor:
    return torch.where(peaks > 0, peaks, 1.0)
