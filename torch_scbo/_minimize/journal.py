"""A search's checkpoint: every evaluation, in order, in an SQLite file.

A seed gives one search, so replaying the evaluations brings all its state back.
"""

import contextlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checkpoint import migrations
from .._common import checks

FORMAT = 2
Evaluate = Callable[[np.ndarray, float], np.ndarray]  # from a point and μ to a row


class Entry(NamedTuple):
    point: np.ndarray
    mu: float
    row: np.ndarray


class Journal:
    def __init__(self, path: Any, problem: dict[str, Any], choices: dict[str, Any]) -> None:
        """The file must be of the same `problem`. Its own `choices` replace those given."""
        self._path = os.fspath(path)
        with self._blaming_the_file():
            self._file = sqlite3.connect(self._path)
            try:
                self.choices = self._open(json.loads(json.dumps(problem)), choices)
            except BaseException:
                self._file.close()
                raise
            (self.length,) = self._file.execute("SELECT count(*) FROM evaluations").fetchone()
        self._position = 0

    def close(self) -> None:
        self._file.close()

    @property
    def is_replaying(self) -> bool:
        return self._position < self.length

    def recall(self, points: np.ndarray, mu: float) -> list[np.ndarray]:
        """The rows of as many leading points as come next in the file."""
        rows = []
        for point, entry in zip(points, self._read(self._position, len(points)), strict=False):
            if entry.mu != mu or not np.array_equal(entry.point, point):
                break
            rows.append(entry.row)
        self._position += len(rows)
        return rows

    def rest(self) -> list[Entry]:
        entries = self._read(self._position, self.length)
        self._position = self.length
        return entries

    def append(self, points: np.ndarray, mu: float, rows: list[np.ndarray]) -> None:
        """All of them, or none."""
        entries = [
            (number, point.astype("<f8").tobytes(), mu, row.astype("<f8").tobytes())
            for number, (point, row) in enumerate(zip(points, rows, strict=True), self.length)
        ]
        with self._blaming_the_file(), self._file:
            self._file.executemany("INSERT INTO evaluations VALUES (?, ?, ?, ?)", entries)
        self._position = self.length = self.length + len(entries)

    def repeats(self) -> list[Entry]:
        """Further values of some points, which the search's path does not depend on."""
        return self._entries("SELECT point, 0.0, results FROM repeats ORDER BY rowid")

    def append_repeats(self, point: np.ndarray, rows: list[np.ndarray]) -> None:
        entries = [(point.astype("<f8").tobytes(), row.astype("<f8").tobytes()) for row in rows]
        with self._blaming_the_file(), self._file:
            self._file.executemany("INSERT INTO repeats VALUES (?, ?)", entries)

    def check_function(
        self, evaluate: Evaluate, rounding: float, *, entry: Entry | None = None, tries: int = 1
    ) -> None:
        """Score a stored point again: the `entry`, or else up to so many `tries` of the first.

        `rounding` is of the points' dtype.
        """
        if not (first := self._read(0, min(self.length, 100))):
            return
        # The very first may be x0, where functions often agree.
        telling = sorted(first[1:] or first, key=lambda e: not np.isfinite(e.row[0]))
        entries = [entry] if entry else telling[:tries]
        if not any(_recurs(each, evaluate, first, rounding) for each in entries):
            raise self._refusal("fun, args or constraints")

    def check_answer(self, evaluate: Evaluate) -> None:
        """A noisy search's last answer must still have its mean, which one value cannot show."""
        repeats = self.repeats()
        same = [e for e in repeats if np.array_equal(e.point, repeats[-1].point)]
        entries = same[:: max(1, len(same) // 20)][:20]  # one of each batch, which may share noise
        values = np.array([[e.row[0], evaluate(e.point, 0.0)[0]] for e in entries]).reshape(-1, 2)
        if (count := len(values := values[np.isfinite(values).all(1)])) > 2:
            stored, fresh = values.mean(0)
            error = np.sqrt(values.var(0, ddof=1).sum() / count)
            if abs(fresh - stored) > (4 + 20 / count) * error + 1e-5 * abs(stored):
                raise self._refusal("fun, args or constraints")

    def _open(self, problem: dict[str, Any], choices: dict[str, Any]) -> dict[str, Any]:
        with self._file:
            self._file.execute("BEGIN IMMEDIATE")
            if self._file.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
                self._file.execute("CREATE TABLE search (format, problem, choices)")
                self._file.execute(
                    "CREATE TABLE evaluations (number INTEGER PRIMARY KEY, point, mu, results)"
                )
                header = FORMAT, json.dumps(problem), json.dumps(choices)
                self._file.execute("INSERT INTO search VALUES (?, ?, ?)", header)
        version, theirs, chosen = self._file.execute("SELECT * FROM search").fetchone()
        checks.checkpoint_format(version, FORMAT, "minimize")
        stored = migrations.journal(json.loads(theirs) | json.loads(chosen))
        for name, value in problem.items():
            if value != stored.get(name):
                raise self._refusal(name)
        self._file.execute("CREATE TABLE IF NOT EXISTS repeats (point, results)")
        return {name: stored[name] for name in choices}

    def _read(self, start: int, count: int) -> list[Entry]:
        query = (
            "SELECT point, mu, results FROM evaluations WHERE number >= ? ORDER BY number LIMIT ?"
        )
        return self._entries(query, start, count)

    def _entries(self, query: str, *values: int) -> list[Entry]:
        with self._blaming_the_file():
            found = self._file.execute(query, values).fetchall()
        return [
            Entry(np.frombuffer(x, "<f8"), mu, np.frombuffer(row, "<f8")) for x, mu, row in found
        ]

    def _refusal(self, differs: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path!r} is of another problem: it differs in {differs}. "
            "Repeat the call that wrote it, or name another file"
        )

    @contextlib.contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise ValueError(
                f"minimize cannot use the checkpoint {self._path!r} ({error}). Name a new file in "
                "a folder that exists, or a sound one that it wrote and no other search is using"
            ) from error


def _recurs(entry: Entry, evaluate: Evaluate, others: list[Entry], rounding: float) -> bool:
    """Whether its point still gives its row. If that differs, a few more calls show the noise."""
    point, mu, row = entry
    if (fresh := evaluate(point, mu)).shape != row.shape:
        return False
    room = slack([e.row for e in others if e.row.shape == row.shape] or [row], row, rounding)
    if np.isclose(fresh, row, rtol=0, atol=room, equal_nan=True).all():
        return True
    again = [fresh, *(evaluate(point, mu) for _ in range(4))]
    repeats = np.nan_to_num([other for other in again if other.shape == row.shape])
    room += 5 * np.ptp(repeats, axis=0)
    return np.allclose(np.median(repeats, 0), np.nan_to_num(row), rtol=0, atol=room)


def slack(usual: list[np.ndarray], row: np.ndarray, rounding: float) -> np.ndarray:
    """By how much another batch size or thread count may round each value of `row`."""
    table, row = (np.nan_to_num(part, posinf=0, neginf=0) for part in (np.array(usual), row))
    with np.errstate(over="ignore"):  # a float32 model shows in its values, whatever it is given
        is_single = (table.astype(np.float32) == table).all(0) & (table % 1 != 0).any(0)
    eps = np.where(is_single, np.finfo(np.float32).eps, rounding)
    return 1e-6 * abs(row) + 32 * eps * (abs(row) + np.median(abs(table), 0))
