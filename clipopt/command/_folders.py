"""The folder that a run writes to."""

import shutil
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
    """Move any logs to a new folder, copy these files there, and yield it. A failure undoes that.

    The files stay until the new run replaces them, since a process that is killed undoes nothing.
    """
    logs, files = [*folder.glob(LOGS)], [*filter(Path.exists, map(folder.joinpath, names))]
    if not logs and not files:
        yield None
        return
    aside = next(path for i in count(1) if not (path := folder / f"earlier-{i}").exists())
    aside.mkdir()
    kept: list[Path] = []
    try:
        kept.extend(Path(shutil.copy2(path, aside)) for path in files)
        kept.extend(path.rename(aside / path.name) for path in logs)
        yield aside
    except BaseException:
        for path in {*folder.glob(LOGS), *map(folder.joinpath, names)} - {*logs, *files}:
            path.unlink(missing_ok=True)
        for path in kept:
            path.replace(folder / path.name)
        shutil.rmtree(aside)
        raise
