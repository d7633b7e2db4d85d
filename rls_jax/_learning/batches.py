"""Serving data to an optimizer in pieces: some channels at a time, and some samples at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._filters.protocol import Filter
from .._inputs.arrays import Data, narrowed
from .._inputs.layout import Context, Layout
from .objective import Batch, Objective, evaluate
from .parameters import Free, to_host


class Dataset(NamedTuple):
    """The data where the user keeps them, perhaps on disk. Only a piece at a time is copied."""

    arrays: dict[str, Data]  # x, d and the other series that were given.
    layout: Layout
    filter: Filter
    batch_size: int | None
    truncation: int | None

    @property
    def is_whole(self) -> bool:
        return self.batch_size is None and self.truncation is None

    @property
    def first(self) -> Batch:
        return next(self.pieces())[0]

    def pieces(self, rng: np.random.Generator | None = None) -> Iterator[tuple[Batch, bool]]:
        """One pass. With each piece comes whether it goes on from the one before."""
        samples = self.layout.samples
        length = self.truncation or max(samples, 1)
        for rows in self._groups(rng):
            for start in range(0, samples, length):
                time = slice(start, start + length)
                piece: dict[str, Any] = {name: self._cut(name, rows, time) for name in self.arrays}
                if "context" in piece:
                    piece["context"] = Context(piece["context"], self.layout.features)
                yield Batch(**piece, rows=rows), start > 0

    @property
    def piece_count(self) -> int:
        length = self.truncation or self.layout.samples
        return len(self._groups(None)) * math.ceil(self.layout.samples / length)

    def score(self, objective: Objective, free: Free) -> Float[np.ndarray, "*groups"]:
        """The objective over all the pieces."""
        values, sizes, state = [], [], None
        for batch, goes_on in self.pieces():
            evaluation = evaluate(objective, free, batch._replace(state=state if goes_on else None))
            state = evaluation.state
            values.append(to_host(evaluation.values).astype(float))
            sizes.append(batch.d.size)
        return values[0] if len(values) == 1 else np.average(values, 0, sizes)

    def _groups(self, rng: np.random.Generator | None) -> list[np.ndarray | None]:
        if self.batch_size is None:
            return [None]
        count = self.layout.channels[0]
        order = np.arange(count) if rng is None else rng.permutation(count)
        return [np.sort(order[i : i + self.batch_size]) for i in range(0, count, self.batch_size)]

    def _cut(self, name: str, rows: np.ndarray | None, time: slice) -> Data:
        array, time_axis = self.arrays[name], self.layout.time_axes[name]
        if self.truncation is not None:
            array = self.layout.during(name, array, time)
        if rows is None:
            return narrowed(array)
        rank = array.ndim - 1 - self.layout.has_columns(name, self.filter)
        row_axis = int(time_axis == 0)
        if rank == len(self.layout.channels) and array.shape[row_axis] > 1:
            array = array[(slice(None),) * row_axis + (rows,)]
        return narrowed(array)
