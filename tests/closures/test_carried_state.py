"""State that a closure carries from call to call moves once a step, or the user is told."""

import copy
import functools
import types
import weakref

import pytest
import torch
import torchmetrics
from torch import nn

from tests.helpers import assert_scores_truly, mlp, train
from torch_scbo import SCBO

X = torch.randn(6, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
paths = pytest.mark.parametrize("vectorize", [True, False])


class Remembering(nn.Linear):
    def __init__(self):
        super().__init__(3, 3, dtype=torch.float64)
        self.hidden, self.calls, self.seen = torch.zeros_like(X), 0, []
        self.register_buffer("trace", torch.zeros_like(X))

    def forward(self, x):
        self.calls += 1
        self.hidden = super().forward(x + self.hidden).tanh()
        self.trace = self.trace / 2 + self.hidden
        self.seen.append(self.trace.sum())
        return self.trace * self.calls


@paths
def test_each_particle_starts_from_the_step_s_state(vectorize):
    model = Remembering()
    with torch.no_grad():
        model(X)
    assert_scores_truly(model, lambda m: m(X).abs().sum(), steps=1, vectorize=vectorize)


@paths
@pytest.mark.parametrize("method", ["sustained", "samplewise"])
def test_attributes_move_once_a_step_with_the_new_weights(method, vectorize):
    twin = copy.deepcopy(model := Remembering())
    optimizer = SCBO(model.parameters(), 8, method=method, vectorize=vectorize)
    for _ in range(3):
        optimizer.step(lambda: model(X).abs() if method == "samplewise" else model(X).abs().sum())
        with torch.no_grad():
            twin.weight.copy_(model.weight), twin.bias.copy_(model.bias), twin(X)
        for name in ("hidden", "trace", "seen", "calls"):
            torch.testing.assert_close(getattr(model, name), getattr(twin, name))


def test_a_failed_step_leaves_attributes_as_they_were():
    model = Remembering()
    optimizer = SCBO(model.parameters(), 8)
    optimizer.step(lambda: model(X).sum())
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: model(X).sum() + 1 // 0)
    assert (model.calls, len(model.seen)) == (1, 1)


class Task:
    def __init__(self, model, metric):
        self.model, self.metrics = model, {"error": metric}

    def loss(self):
        return measured(self.model, self.metrics["error"])


def measured(model, metric):
    metric.update(errors := (model(X) - X).abs().flatten())
    return errors.mean()


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("kind", [torchmetrics.MeanMetric, torchmetrics.CatMetric])
@pytest.mark.parametrize(
    "closure_of",
    [
        lambda model, metric: lambda: measured(model, metric),
        lambda model, metric: functools.partial(measured, model, metric=metric),
        lambda model, metric: Task(model, metric).loss,
    ],
)
def test_a_metric_counts_the_model_alone(closure_of, kind):
    model, metric, truth = mlp(3, 3), kind(), kind()
    optimizer = SCBO(model.parameters(), 8)
    for _ in range(3):
        optimizer.step(closure_of(model, metric))
        measured(model, truth)
    torch.testing.assert_close(metric.compute(), truth.compute())


def test_a_total_that_no_module_holds_is_named():
    model, total = mlp(3, 3), 0

    def closure():
        nonlocal total
        total = total + (loss := model(X).abs().sum())
        return loss

    with pytest.warns(UserWarning, match=r"test_carried_state.py:\d+, so it counts") as caught:
        train(SCBO(model.parameters(), 8), closure, 3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "hold",
    [
        lambda models, rest: types.SimpleNamespace(**rest, inner=models),
        lambda models, rest: rest | {"model": models[0]},
        lambda models, rest: [*rest, *models],
    ],
)
def test_a_module_is_found_among_many_other_things(hold):
    class Counting(nn.Linear):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return super().forward(x)

    model = Counting(3, 1).double()
    owner, forward = hold([model], {f"option{i}": i for i in range(200)}), weakref.ref(model)
    train(SCBO(model.parameters(), 4, vectorize=False), lambda: owner and forward()(X).sum(), 3)
    assert model.calls == 3
