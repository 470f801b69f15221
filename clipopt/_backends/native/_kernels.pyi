from collections.abc import Sequence

DTYPES: list[str]
NORM_FIELDS: list[str]
MEASURE_COLUMNS: list[str]
COLUMNS: dict[str, list[str]]
COEFFICIENTS: dict[str, list[str]]
SECOND_MOMENT_FLOOR: float
SKETCH_SAMPLES: int
SKETCH_HASH: int

def measure(
    dtype: int,
    lengths: list[int],
    columns: list[list[int] | None],
    per_tensor: bool,
    sketches: bool,
    threads: int,
) -> list[tuple[float, ...]]: ...
def update(
    kernel: str,
    dtype: int,
    lengths: list[int],
    columns: list[list[int] | None],
    coefficients: Sequence[tuple[float, ...]],
    threads: int,
) -> None: ...
