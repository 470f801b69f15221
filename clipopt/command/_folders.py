"""The folder that a run writes to."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

LOGS = "events.out.tfevents.*"


def make_writable(folder: Path, *names: str) -> Path:
    """Make the folder, or raise now if these files cannot be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}); choose another --out"
        ) from None
    for name in names:
        if (folder / name).is_dir():
            raise OSError(f"cannot write {folder / name}, which is a folder; choose another --out")
    return folder


@contextmanager
def earlier_run_set_aside(folder: Path, *names: str) -> Iterator[Path | None]:
    """Move these files and any logs to a new folder, and yield it. A failure moves them back."""

    def present() -> list[Path]:
        return [*folder.glob(LOGS), *filter(Path.exists, map(folder.joinpath, names))]

    aside = next(path for i in count(1) if not (path := folder / f"earlier-{i}").exists())
    if not (earlier := present()):
        yield None
        return
    aside.mkdir()
    moved: list[Path] = []
    try:
        moved.extend(path.rename(aside / path.name) for path in earlier)
        yield aside
    except BaseException:
        for path in present() if len(moved) == len(earlier) else ():
            path.unlink()
        for path in moved:
            path.rename(folder / path.name)
        aside.rmdir()
        raise
