"""Where a run keeps its records and its latest state."""

import collections
import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tfp_qpmcmc.runner.journal import Journal

FORMAT_VERSION = 8


class Progress(NamedTuple):
    """A consistent point of a run. It is replaced whole, so Ctrl-C cannot leave it half-updated."""

    position: int  # Steps taken.
    carry: Any  # A nest of tensors: all that the next step needs.
    counts: dict[str, int]  # Records in each stream.


class Store:
    """Keeps the records in memory. `Checkpoint` keeps them on disk."""

    format_version = FORMAT_VERSION
    holds_objects = True

    def __init__(self) -> None:
        self._chunks: dict[str, list[np.ndarray]] = collections.defaultdict(list)

    def stored(self, name: str, default: Any) -> Any:
        """A setting of the run that is being resumed, or `default` for a new one."""
        return default

    def latest_position(self) -> int:
        return 0

    def claim(self, settings: dict[str, Any]) -> None:
        """Becomes the store of the run with these settings, unless it is another's."""

    def begin_again(self) -> None:
        """Lets a run that has kept nothing yet start anew, in today's format."""

    def recall(self, name: str) -> dict[str, np.ndarray] | None:
        """What `keep` was given under this name, in this run or in the one being resumed."""
        return None

    def keep(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        """Saves the outcome of the evaluations in the journal, which is then needed no more."""

    def journal(self) -> Journal:
        return Journal()

    def writing(self) -> contextlib.AbstractContextManager[None]:
        """Turns a failure to write into an error that says what to do."""
        return contextlib.nullcontext()

    def start(self, settings: dict[str, Any], carry: Any, position: int) -> Progress:
        """Starts from `carry`, or resumes the same run at `position`."""
        return Progress(0, carry, {})

    def save(self, progress: Progress, records: Mapping[str, np.ndarray]) -> None:
        """Adds `records`, the last of each stream as of `progress`."""
        for stream, new in records.items():
            self._chunks[stream].append(new)

    def read(self, stream: str, dtype: np.dtype, start: int, stop: int) -> np.ndarray:
        chunks = self._chunks[stream]
        chunks[:] = [np.concatenate([np.empty(0, dtype), *chunks])]
        return chunks[0][start:stop]

    def close(self) -> None:
        pass
