"""Who calls the user's function: this process, a pool of others, or the user's `map`."""

import dataclasses
import multiprocessing
import os
import pickle
import signal
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing.connection import wait
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np
import torch

from . import checks


class Workers:
    """A pool starts when it is first needed, with a copy of `function` as it is then."""

    _sends_function = False  # with the tasks, to a pool whose own copy may be out of date

    def __init__(self, function: Callable[[Any], Any], workers: Any) -> None:
        self.function = function
        self._map = workers if callable(workers) else None
        if self._map is not None:  # the standard library's pools know their size
            owner = getattr(workers, "__self__", None)
            self.count: int = getattr(owner, "_max_workers", getattr(owner, "_processes", 1))
        else:
            self.count = _processors() if workers == -1 else checks.integer("workers", workers)
        self._pool: _Pool | None = None

    @property
    def option(self) -> Any:
        """What the user passed as `workers`."""
        return self._map or self.count

    @property
    def are_elsewhere(self) -> bool:
        return self._map is not None or self.count > 1

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    def refresh(self) -> None:
        """Give the pool `function` as it is now. Only forking is quick, and needs no pickling."""
        if multiprocessing.get_start_method() == "fork":
            self.close()
        else:
            self._sends_function = True

    def run(self, tasks: Iterable[Any], receive: Callable[[list[Any]], object]) -> None:
        """Hand the results to `receive`, in order and as they arrive."""
        try:
            for results in self._results(tasks):
                receive(results)
        except BaseException as error:
            if self._pool is not None:
                self._pool.alarm.send(None)
                self.close()
            if isinstance(error, BrokenExecutor):
                raise RuntimeError(
                    "a worker process died, as when fun crashes, exits or runs out of memory; "
                    "workers=1 shows the cause, and a checkpoint lets the run go on afterwards"
                ) from error
            raise

    def _results(self, tasks: Iterable[Any]) -> Iterator[list[Any]]:
        if not self.are_elsewhere:
            return ([self.function(task)] for task in tasks)
        job, parcels = _Job(_Parcel(self.function), os.getpid()), [*map(_Parcel, tasks)]
        if self._map is None:
            self._pool = self._pool or _Pool(self.count, job)
            work = job if self._sends_function else _work
            results = self._pool.executor.map(work, parcels, chunksize=1 + len(parcels) // 256)
        elif isinstance(results := self._map(job, parcels), list):
            return iter([[result.content for result in results]])  # all are paid for
        return ([result.content] for result in results)


class _Pool:
    def __init__(self, count: int, job: "_Job") -> None:
        listener, self.alarm = multiprocessing.Pipe(duplex=False)
        # The job is sent once a worker, and where processes fork it need not be pickled at all.
        self.executor = ProcessPoolExecutor(count, None, _serve, (job, listener))
        # The pipe lives as long as the workers, who would take its end for an alarm.
        self.close = weakref.finalize(self, _shut_down, self.executor, self.alarm)


def _shut_down(executor: ProcessPoolExecutor, alarm: Any) -> None:
    executor.shutdown(cancel_futures=True)
    alarm.close()


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass
class _Parcel:
    """Its tensors reach another process as copies.

    Torch would share them, so that workers race, and each would hold a file open.
    """

    content: Any


class _Copier(ForkingPickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, torch.Tensor) and not item.is_cpu:
            return item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        if not isinstance(item, torch.UntypedStorage):
            return NotImplemented
        if item.device.type != "cpu" or not item.is_shared():  # CUDA calls every storage shared
            data = torch.empty(0, dtype=torch.uint8, device=item.device).set_(item.clone())
            return _storage, (data.cpu().numpy(), item.device)
        return NotImplemented


def _storage(data: np.ndarray, device: torch.device) -> torch.UntypedStorage:
    return torch.tensor(data, device=device).untyped_storage()


def _unpacked(data: bytes) -> _Parcel:
    return _Parcel(pickle.loads(data))


ForkingPickler.register(_Parcel, lambda p: (_unpacked, (bytes(_Copier.dumps(p.content)),)))


@dataclasses.dataclass
class _Job:
    function: _Parcel
    home: int  # the process that asks

    def __call__(self, task: _Parcel) -> _Parcel:
        try:
            return _Parcel(self.function.content(task.content))
        except Exception as error:
            if os.getpid() == self.home or _survives_pickling(error):
                raise
            raise RuntimeError(f"fun raised {type(error).__name__}: {error}") from error


def _survives_pickling(error: Exception) -> bool:
    try:
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    except Exception:
        return False


_job: _Job  # in a worker process


def _serve(job: _Job, listener: Any) -> None:
    """Set a worker up. It ends when its tasks are cut short, or when its parent is killed."""
    global _job
    _job, parent = job, multiprocessing.parent_process()
    assert parent is not None

    def end_with_the_parent() -> None:
        wait([listener, parent.sentinel])
        os._exit(1)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    torch.set_num_threads(1)


def _work(task: _Parcel) -> Any:
    return _job(task)
