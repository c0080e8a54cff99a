"""How often a samplewise step waits for its device, and what it leaves there."""

import gc
import inspect
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import mlp
from torch_scbo import SCBO
from torch_scbo._closures import evaluator as sizing
from torch_scbo._methods.samplewise import descent as stages
from torch_scbo._methods.samplewise import perturbations as blocks
from torch_scbo._methods.samplewise import preconditioners
from torch_scbo.functional import lp_penalty

READS = {
    *("item", "tolist", "cpu", "numpy", "equal", "allclose", "nonzero"),
    *("__bool__", "__float__", "__int__", "__array__"),
}
ON_HOST = {blocks.Block.weigh.__code__}  # its tensors are views of arrays
X = torch.randn(16, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class CountReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        is_on_host = func.__name__ == "numpy" and inspect.currentframe().f_back.f_code in ON_HOST
        self.count += func.__name__ in READS and not is_on_host
        return func(*args, **(kwargs or {}))


class PeakBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.peak, self._storages = 0, weakref.WeakSet()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self._storages.add(result.untyped_storage())
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self._storages))
        return result


def clamped(model):
    for p in model.parameters():
        p.data.clamp_(-9, 9)
    return 0


@pytest.mark.slow
@pytest.mark.parametrize("depth", [1, 6])
@pytest.mark.parametrize(
    ("extra", "usual"),
    [
        (lambda model: 0, 4),
        (clamped, 4),
        (lambda model: sum(lp_penalty(p, mu=0.1) for p in model.parameters()), 4),
        (lambda model: sum(p.square().sum() for p in model.parameters()), 5),
    ],
    ids=["plain", "clamped", "lp_penalty", "weight space"],
)
def test_a_steady_step_reads_the_device_a_few_times_at_any_depth(depth, extra, usual):
    model, counts = mlp(*[8] * (depth + 1)), []
    optimizer = SCBO(model.parameters(), 64, method="samplewise", weight_decay=0.01, seed=0)
    for _ in range(25):
        with CountReads() as reads:
            optimizer.step(lambda: 0.01 * extra(model) + F.l1_loss(model(X), X.sin()))
        counts.append(reads.count)
    tested = [counts.pop(number) for number in (21, 14)]  # with a test of independence
    assert set(counts[8:]) == {usual}
    assert tested == [usual + 1] * 2


def test_a_step_that_needs_a_new_audit_leaves_no_tensors_to_the_collector():
    model = mlp(8, 8, 8)
    optimizer = SCBO(model.parameters(), 8, method="samplewise", seed=0)
    optimizer.step(lambda: model(X).square())
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        optimizer.step(lambda: model(X.repeat(20, 1)).square())
        gc.collect()
        assert not any(isinstance(item, torch.Tensor) for item in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_step_holds_few_copies_of_the_weights(monkeypatch):
    monkeypatch.setattr(stages, "_SKETCH", 100)  # as for a large layer
    monkeypatch.setattr(preconditioners, "_RANK", 2)
    model, x = mlp(*[200] * 9), torch.randn(2, 200, dtype=torch.float64)
    sizing.keep_freed_memory()  # which allocates once a process
    with PeakBytes() as memory:
        optimizer = SCBO(model.parameters(), 32, method="samplewise", seed=0)
        for rows in (1, 1, 3):  # a larger batch needs a new audit
            optimizer.step(lambda rows=rows: model(x.repeat(rows, 1)).square())
    # The parameters, the old and the new consensus and offset, and the change.
    assert memory.peak < 6.5 * sum(p.nbytes for p in model.parameters())
