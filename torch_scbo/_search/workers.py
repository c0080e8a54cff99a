"""Who evaluates a batch: this process, a pool of others, or the user's `map`."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any, Self

import numpy as np
import torch

from .._common import checks
from .._smoothing.scope import scope, within
from .problem import Problem

Task = tuple[np.ndarray, float | None]
_problem: Problem  # in a worker process


class Workers:
    def __init__(self, problem: Problem, workers: Any) -> None:
        self.problem, self._busy = problem, False
        self._pool: ProcessPoolExecutor | None = None
        self._map = workers if callable(workers) else None
        if self._map is not None:  # the standard library's pools know their size
            owner = getattr(workers, "__self__", None)
            self.count: int = getattr(owner, "_max_workers", getattr(owner, "_processes", 1))
        else:
            self.count = _processors() if workers == -1 else checks.integer("workers", workers)
        if scope.active is not None and workers != 1:
            raise ValueError(
                "a smoothing block does not reach the workers; move it into fun, or pass workers=1"
            )
        self._here = within(scope.active, problem)

    def __enter__(self) -> Self:
        if self._map is None and self.count > 1:
            listener, self._alarm = multiprocessing.Pipe(duplex=False)
            # Sent once a worker, and where processes fork it need not be pickled at all.
            self._pool = ProcessPoolExecutor(self.count, None, _serve, (self.problem, listener))
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            if self._busy:
                self._alarm.send(None)
            self._pool.shutdown(cancel_futures=True)

    def evaluate(
        self, points: np.ndarray, mu: float | None, receive: Callable[[np.ndarray], object]
    ) -> None:
        """Hand the problem's rows for `points` to `receive`, in order and as they arrive."""
        parts: Any = points[:, None]
        if self.problem.vectorized:
            parts = np.array_split(points, min(len(points), self.count))
        tasks, self._busy = [(part, mu) for part in parts], True
        try:
            if self._pool is None and self._map is None:
                for task in tasks:
                    receive(self._here(task))
            else:
                for rows in self._elsewhere(tasks):
                    receive(rows)
        except BrokenExecutor as error:
            raise RuntimeError(
                "a worker process died, as when fun crashes, exits or runs out of memory; "
                "workers=1 shows the cause, and a checkpoint lets the search go on afterwards"
            ) from error
        self._busy = False

    def _elsewhere(self, tasks: list[Task]) -> Iterable[np.ndarray]:
        if self._map is None:
            assert self._pool is not None
            return self._pool.map(_work, tasks)
        parts = self._map(self.problem, tasks)
        return [np.concatenate(parts)] if isinstance(parts, list) else parts  # all are paid for


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(problem: Problem, listener: Any) -> None:
    """Set a worker up. It ends when the search is cut short, or when its parent is killed."""
    global _problem
    _problem, parent = problem, multiprocessing.parent_process()
    assert parent is not None

    def end_with_the_search() -> None:
        wait([listener, parent.sentinel])
        os._exit(1)

    threading.Thread(target=end_with_the_search, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


def _work(task: Task) -> np.ndarray:
    return _problem(task)
