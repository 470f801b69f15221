"""Measuring with torch operations. A table has one row of `Norms` for each thing measured."""

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.clipping import Norms
from .._formulas.widening import SKETCH_HASH, SKETCH_SAMPLES
from .._rules.rule import state_dtype
from . import flat
from .backend import Bucket
from .device_scalars import place_vector

# torch's CPU norm adds in sequence, and loses digits on anything longer. Its sum does not.
ACCURATE_NORM_LENGTH = 4096


def measure(bucket: Bucket, distance_from: str | None, sketches: bool) -> Tensor:
    """Return the table of a bucket's rows."""
    tables = [
        _measure_part(it, bucket.per_tensor, distance_from, sketches) for it in flat.parts(bucket)
    ]
    return torch.cat(tables) if bucket.per_tensor else merge_rows(torch.stack(tables))


def merge_rows(table: Tensor) -> Tensor:
    """Merge norms along the first dimension, with no square that could overflow."""
    if len(table) == 1:
        return table[0]
    rows = Norms(*table.unbind(-1))
    max_abs = rows.max_abs.amax(0)
    scaled_sum_sq = (rows.scaled_sum_sq * (rows.max_abs / _nonzero(max_abs)).square()).sum(0)
    sums = Norms(*table.sum(0).unbind(-1))
    return torch.stack([*sums._replace(max_abs=max_abs, scaled_sum_sq=scaled_sum_sq)], dim=-1)


def _measure_part(
    part: flat.Part, per_tensor: bool, distance_from: str | None, sketches: bool
) -> Tensor:
    columns, lengths = flat.Joined(part), part.lengths if per_tensor else [sum(part.lengths)]
    example = part.columns["param" if "param" in columns else "grad"][0]
    zeros = example.new_zeros(len(lengths), dtype=state_dtype(example.dtype))
    found = {"numel": place_vector(lengths, zeros)}
    if "grad" in columns:
        magnitudes = columns["grad"].abs()
        found["max_abs"] = _maxima(magnitudes, lengths)
        divisors = flat.spread(_nonzero(found["max_abs"]), slice(None), lengths)
        found["scaled_sum_sq"] = _sums(magnitudes.div_(divisors).square_(), lengths)
        if sketches:
            sums = _sketches(columns["grad"], part.lengths)
            sums = sums if per_tensor else sums.sum(0, keepdim=True)
            found |= {f"sketch_{at}": column for at, column in enumerate(sums.unbind(1))}
    if distance_from is not None and distance_from in columns:
        distances = (columns["y"] - columns[distance_from]).square_()
        found["distance_sq"] = found["plain_distance_sq"] = _sums(distances, lengths)
        found["weight_sum"] = found["numel"]
        if "second_moment" in columns:
            weights = columns["second_moment"].sqrt()
            found["distance_sq"] = _sums(distances.mul_(weights), lengths)
            found["weight_sum"] = _sums(weights, lengths)
        found["y_norm_sq"] = _sums(columns["y"].square(), lengths)
    return torch.stack([found.get(name, zeros) for name in Norms._fields], dim=1)


def _sketches(grads: Tensor, lengths: list[int]) -> Tensor:
    """Return each tensor's four signed sums; see _formulas/widening.py."""
    padding, pieces = grads.new_zeros(SKETCH_SAMPLES), []
    for grad in grads.split(lengths):
        # An odd spacing visits every column of a matrix of even width.
        samples = grad[:: -(-len(grad) // SKETCH_SAMPLES) | 1]
        pieces += [samples, padding[len(samples) :]]
    places = torch.arange(SKETCH_SAMPLES, device=grads.device)
    signs = 1 - 2 * ((places * places * SKETCH_HASH >> 31) & 1)
    return (torch.cat(pieces).view(-1, SKETCH_SAMPLES) * signs).view(len(lengths), -1, 4).sum(1)


def _maxima(magnitudes: Tensor, lengths: list[int]) -> Tensor:
    pieces = [piece if len(piece) else piece.new_zeros(1) for piece in magnitudes.split(lengths)]
    if len(pieces) == 1:
        return pieces[0].amax(0, keepdim=True)
    return torch.stack(_torch_compat.foreach_norm(pieces, torch.inf))


def _sums(nonnegative: Tensor, lengths: list[int]) -> Tensor:
    if len(lengths) == 1:
        return nonnegative.sum(0, keepdim=True)
    pieces = nonnegative.split(lengths)
    if nonnegative.is_cpu and max(lengths) > ACCURATE_NORM_LENGTH:
        return torch.stack([piece.sum() for piece in pieces])
    return torch.stack(_torch_compat.foreach_norm(pieces, 1))


def _nonzero(maxima: Tensor) -> Tensor:
    return torch.where(maxima > 0, maxima, 1.0)
