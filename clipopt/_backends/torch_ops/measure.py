"""Measuring with torch operations. A table has one row of `Norms` for each thing measured."""

from itertools import accumulate

import torch
from torch import Tensor

from ... import _torch_compat
from ..._methods.arithmetic import replaced
from ..._methods.clipping import NO_SAMPLE, SKETCH_HASH, SKETCH_SAMPLES, Norms, spacing_for
from ..._methods.rule import Bucket, state_dtype
from ..host import can_read, place_vector
from . import flat


def measure_bucket(
    bucket: Bucket, distance_from: str | None, offsets: dict[int, Tensor] | None
) -> Tensor:
    """Return a bucket's table. Given `Bucket.sample_offsets` as tensors, it has the sketches."""
    # Each part is one segment, unless it joins tensors that are clip units: then each of those is.
    owners: list[int] = []
    lengths: list[int] = []
    found: list[dict[str, Tensor]] = []
    read = ["y", distance_from, "second_moment", "packed"] if distance_from else []
    has_grad = [grad is not None for grad in bucket.columns["grad"]]
    for column in ("grad", "param"):
        places = [i for i in range(len(has_grad)) if has_grad[i] == (column == "grad")]
        for part in flat.parts(bucket, places, [column, *read]):
            segments = part.lengths if bucket.per_tensor else [sum(part.lengths)]
            owners += part.tensors[: len(segments)]
            lengths += segments
            found.append(_measure_part(flat.Joined(part), segments, distance_from))
    leader = bucket.tensors[0]
    zeros = torch.zeros(len(lengths), dtype=state_dtype(leader.dtype), device=leader.device)
    fields = {}
    for name in Norms._fields:
        if pieces := [of_part[name].view(-1) for of_part in found if name in of_part]:
            # The segments with no gradient come last, and lack its fields.
            missing = len(lengths) - sum([len(piece) for piece in pieces])
            pieces += [zeros[:missing]] if missing else []
            fields[name] = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    fields["numel"] = place_vector(lengths, zeros)
    if "distance_sq" in fields and "weight_sum" not in fields:
        fields["weight_sum"] = fields["numel"]
    table = torch.stack([fields.get(name, zeros) for name in Norms._fields], dim=1)
    table = _merge_by_owner(table, owners) if bucket.per_tensor else merge_rows(table[:, None])
    if offsets is not None and any(has_grad):
        sums, first = _sketches(bucket, offsets), Norms._fields.index("sketch_0")
        table[:, first : first + 4] = sums if bucket.per_tensor else sums.sum(0)
    return table


def merge_rows(table: Tensor) -> Tensor:
    """Merge norms along the first dimension, with no square that could overflow."""
    if len(table) == 1:
        return table[0]
    rows = Norms(*table.unbind(-1))
    max_abs = rows.max_abs.amax(0)
    scaled_sum_sq = (rows.scaled_sum_sq * (rows.max_abs / _nonzero(max_abs)).square()).sum(0)
    sums = Norms(*table.sum(0).unbind(-1))
    return torch.stack([*replaced(sums, max_abs=max_abs, scaled_sum_sq=scaled_sum_sq)], dim=-1)


def _merge_by_owner(table: Tensor, owners: list[int]) -> Tensor:
    """Return a row for each tensor, in order. The segments of a tensor are adjacent."""
    if owners == list(range(len(owners))):
        return table
    counts: dict[int, int] = {}
    for owner in owners:
        counts[owner] = counts.get(owner, 0) + 1
    ends = dict(zip(counts, accumulate(counts.values()), strict=True))
    return torch.stack([merge_rows(table[ends[i] - counts[i] : ends[i]]) for i in sorted(counts)])


def _measure_part(
    columns: flat.Joined, lengths: list[int], distance_from: str | None
) -> dict[str, Tensor]:
    found = {}
    if "grad" in columns:
        found["max_abs"] = _maxima(columns["grad"], lengths)
        divisors = _nonzero(found["max_abs"])
        if len(lengths) > 1:
            divisors = columns.part.spread(divisors, of_bucket=False)
        scaled = columns["grad"] / divisors
        found["scaled_sum_sq"] = _sums_of_squares(scaled, lengths, scratch=scaled)
    if distance_from is not None and distance_from in columns:
        distances = (columns["y"] - columns[distance_from]).square_()
        if "second_moment" in columns:
            weights = columns["second_moment"].sqrt()
            found["distance_sq"] = _sums(distances.mul_(weights), lengths)
            found["busy_distance_sq"] = _sums(distances.mul_(weights), lengths)
            found["weight_sum"] = _sums(weights, lengths)
            found["y_sum"] = _signed_sums(columns["y"], lengths)
        else:
            found["distance_sq"] = found["busy_distance_sq"] = _sums(distances, lengths)
        if "second_moment" in columns and "grad" in columns:
            found["nonzeros"] = _sums(columns["grad"].sign().abs_(), lengths)
        found["y_norm_sq"] = _sums_of_squares(columns["y"], lengths)
    return found


def _sketches(bucket: Bucket, offsets: dict[int, Tensor]) -> Tensor:
    """Return each tensor's four signed sums; see _methods/clipping.py."""
    grads, gathered = bucket.columns["grad"], _samples_at(bucket, offsets)
    places = torch.arange(SKETCH_SAMPLES, device=bucket.tensors[0].device)
    padding, pieces = torch.zeros_like(places, dtype=bucket.tensors[0].dtype), []
    for index, grad in enumerate(grads):
        if grad is None:
            pieces.append(padding)
            continue
        spacing = spacing_for(grad.numel())
        count = -(-grad.numel() // spacing)
        if index in gathered:
            pieces.append(gathered[index])
        elif grad.is_contiguous():
            pieces += [grad.view(-1)[::spacing], padding[count:]]
        else:
            pieces += [_elements(grad, places[:count] * spacing), padding[count:]]
    samples = torch.cat(pieces).view(-1, SKETCH_SAMPLES).to(state_dtype(padding.dtype))
    signs = 1 - 2 * ((places * places * SKETCH_HASH >> 31) & 1)
    return (samples * signs).view(len(grads), -1, 4).sum(1)


def _samples_at(bucket: Bucket, offsets: dict[int, Tensor]) -> dict[int, Tensor]:
    """Return the samples of the tensors that have offsets. Small tensors share one gather."""
    grads, found = bucket.columns["grad"], dict[int, Tensor]()
    indices = [index for index in offsets if grads[index] is not None and grads[index].numel()]
    for part in flat.parts(bucket, indices, ["grad"]):
        owners = part.tensors
        if owners[0] in found:  # a later piece of a large tensor
            continue
        samples = torch.stack([offsets[owner] for owner in owners])
        source, places = grads[owners[0]], samples.clamp(min=0)
        if len(owners) > 1:
            source = flat.Joined(part)["grad"]
            starts = place_vector([0, *accumulate(part.lengths[:-1])], source)
            places = places + starts.long()[:, None]
        found.update(zip(owners, _elements(source, places) * (samples != NO_SAMPLE), strict=True))
    return found


def _elements(tensor: Tensor, offsets: Tensor) -> Tensor:
    if tensor.is_contiguous():
        return tensor.view(-1)[offsets]
    return tensor[torch.unravel_index(offsets, tensor.shape)]


def _maxima(values: Tensor, lengths: list[int]) -> Tensor:
    """Return the greatest magnitude in each segment."""
    if len(lengths) > 1 and can_read(values):
        return _segments(values.abs(), "max", lengths)
    if len(lengths) > 1:
        pieces = [piece if len(piece) else piece.new_zeros(1) for piece in values.split(lengths)]
        return torch.stack(_torch_compat.foreach_norm(pieces, torch.inf))
    if not values.numel():
        return values.new_zeros(())
    if values.is_cpu:  # where the norm is several times slower
        return torch.maximum(values.amax(), values.amin().neg_())
    return torch.linalg.vector_norm(values, torch.inf)


def _sums_of_squares(values: Tensor, lengths: list[int], scratch: Tensor | None = None) -> Tensor:
    if len(lengths) > 1 or values.is_cpu:  # whose norm loses digits on a long vector
        return _sums(torch.mul(values, values, out=scratch), lengths)
    return torch.linalg.vector_norm(values).square()


def _sums(nonnegative: Tensor, lengths: list[int]) -> Tensor:
    if len(lengths) == 1:
        return nonnegative.sum()
    if can_read(nonnegative):
        # segment_reduce adds one element after another, which in float32 would lose digits.
        return _segments(nonnegative.double(), "sum", lengths).to(nonnegative.dtype)
    return torch.stack(_torch_compat.foreach_norm(nonnegative.split(lengths), 1))


def _signed_sums(values: Tensor, lengths: list[int]) -> Tensor:
    if len(lengths) == 1 or can_read(values):
        return _sums(values, lengths)
    # On a device, several segments are summed by their 1-norms.
    return _sums(values.clamp(min=0.0), lengths) - _sums(values.clamp(max=0.0), lengths)


def _segments(values: Tensor, how: str, lengths: list[int]) -> Tensor:
    counts = values.new_tensor(lengths, dtype=torch.int64)
    return torch.segment_reduce(values, how, lengths=counts, initial=0.0)


def _nonzero(maxima: Tensor) -> Tensor:
    return torch.where(maxima > 0, maxima, 1.0)
