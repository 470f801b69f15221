from collections.abc import Sequence

def measure(
    dtype: int, lengths: list[int], columns: list[list[int] | None], per_tensor: bool, threads: int
) -> list[tuple[float, ...]]: ...
def update(
    rule: int,
    dtype: int,
    lengths: list[int],
    columns: list[list[int] | None],
    updates: Sequence[tuple[float, ...]],
    threads: int,
) -> None: ...
