"""Which outputs a stopped run of many steps has written, so that the same command can go on."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pm25map.io.files import check_outputs, recover, write_json


class Unfinished:
    """A note in the output folder, from a run's start to its end. It holds the run's fingerprint,
    and the state in which that found each output."""

    def __init__(self, folder: Path, fingerprint: str, outputs: Sequence[Path]) -> None:
        recover(outputs)
        self._note, now = folder / ".pm25map-unfinished.json", [*map(_state, outputs)]
        self._outputs = outputs
        self._content: dict[str, object] = {"run": fingerprint, "states": now}
        self._written: set[Path] = set()
        with suppress(OSError, ValueError, LookupError, TypeError):
            earlier = json.loads(self._note.read_text())
            if earlier["run"] == fingerprint:
                states = zip(outputs, now, earlier["states"], strict=True)
                self._written = {
                    path for path, state, before in states if state and state != before
                }
                self._content = earlier

    def check(self, overwrite: bool, reads: Iterable[object] = ()) -> set[Path]:
        """Check the outputs that are left to write, and return those that a stopped run of the
        same work on the same data has written."""
        left = [path for path in self._outputs if path not in self._written]
        check_outputs(left, overwrite, reads)
        return self._written

    @contextmanager
    def running(self) -> Iterator[None]:
        write_json(self._content, self._note, overwrite=True)
        finished = False
        try:
            yield
            finished = True
        finally:
            if finished or [*map(_state, self._outputs)] == self._content["states"]:
                self._note.unlink(missing_ok=True)


def _state(path: Path) -> list[int] | None:
    return [(status := path.stat()).st_size, status.st_mtime_ns] if path.exists() else None
