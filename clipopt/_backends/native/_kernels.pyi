from typing import Any

DTYPES: list[str]
OPERATIONS: list[str]
NORM_FIELDS: list[str]
MEASURE_COLUMNS: list[str]
COLUMNS: dict[str, list[str]]
COEFFICIENTS: dict[str, list[str]]
GOLDEN_STRIDE: int
SKETCH_SAMPLES: int
SKETCH_HASH: int

def measure(
    dtype: int,
    lengths: list[int],
    columns: list[list[int] | None],
    per_tensor: bool,
    sketches: bool,
    table: bytearray,
    first_row: int,
    threads: int,
) -> None: ...
def add_up(table: bytearray, count: int) -> None: ...
def evaluate(
    code: bytes,
    constants: bytes,
    registers: int,
    counts: list[int],
    tables: list[Any],
) -> None: ...
def update(
    kernel: str,
    dtype: int,
    lengths: list[int],
    columns: list[list[int] | None],
    table: bytearray,
    first_row: int,
    width: int,
    threads: int,
) -> None: ...
