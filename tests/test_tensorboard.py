import math
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import METHODS, logged, mlp, point, regression, train
from torch_scbo import SCBO, BlackBox, BlackBoxLoss
from torch_scbo.tensorboard import SwarmLogger


@pytest.mark.parametrize("method", METHODS)
def test_the_spread_comes_back_from_the_event_files(tmp_path, method):
    model = mlp(3, 40, 1)
    optimizer = SCBO(model.named_parameters(), 10, method=method)
    whole, first = {}, {}
    with SwarmLogger(optimizer, tmp_path, every=2):
        for step in (2, 4, 6):
            train(optimizer, regression(model), 2)
            squares = (optimizer.particles - optimizer.consensus).square().mean(0)
            whole[step], first[step] = math.sqrt(squares.sum()), math.sqrt(squares[:120].sum())
    train(optimizer, regression(model), 2)
    scalars, histograms = logged(tmp_path)
    assert scalars["swarm/spread"] == pytest.approx(whole)
    assert scalars["spread/0.weight"] == pytest.approx(first)
    assert not histograms


def test_the_figures_of_a_known_step_go_to_a_borrowed_writer(tmp_path):
    name = "größe <b> 1/%s"
    optimizer = SCBO([(name, point(0.0))], 3, method="paper", beta=math.log(3), mu=0.25)
    with SummaryWriter(tmp_path) as writer:
        with SwarmLogger(optimizer, writer, histograms=True):
            optimizer.tell(torch.tensor([1, 2, math.nan]))
        writer.add_scalar("mine", 5, 1)
    scalars, histograms = logged(tmp_path)
    truth = {"loss/best": 1, "loss/mean": 1.5, "loss/weighted": 1.25, "swarm/mu": 0.25, "mine": 5}
    truth |= {"swarm/beta": math.log(3), "swarm/effective_sample_size": 1.6}
    assert {tag: scalars[tag][1] for tag in truth} == pytest.approx(truth)
    assert f"spread/{name}" in scalars
    assert set(histograms) == {"particles/losses", "particles/weights", f"consensus/{name}"}


def test_a_model_names_the_parameters(tmp_path):
    model = mlp(3, 1)
    optimizer = SCBO([*model.parameters(), point(1.0)], 4)
    with SwarmLogger(optimizer, str(tmp_path), model=model):
        optimizer.step(regression(model))
    assert {"spread/0.weight", "spread/0.bias", "spread/param_2"} < set(logged(tmp_path)[0])


@pytest.mark.parametrize("one_logger", [False, True])
def test_a_resumed_run_replaces_the_steps_that_it_repeats(tmp_path, one_logger):
    x = point(1.0, 2.0)
    optimizer = SCBO([x], 4)
    with SwarmLogger(optimizer, tmp_path) as logger:
        kept = train(optimizer, x.sum, 2)
        saved = optimizer.state_dict()
        train(optimizer, x.sum, 3)
        if not one_logger:
            logger.close()
            time.sleep(1)  # TensorBoard orders files by name, and a name holds whole seconds
        with logger if one_logger else SwarmLogger(optimizer, tmp_path):
            optimizer.load_state_dict(saved)
            kept += train(optimizer, x.prod, 2)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("loss/model")
    assert [(e.step, pytest.approx(e.value)) for e in events] == list(enumerate(kept, 1))


@pytest.mark.parametrize("scale", [1e25, -1e300])
def test_histograms_count_huge_losses(tmp_path, scale):
    optimizer = SCBO([point(1.0)], 4)
    with SwarmLogger(optimizer, tmp_path, histograms=True):
        optimizer.tell([scale, scale, 2 * scale, 0])
    (event,) = EventAccumulator(str(tmp_path)).Reload().Histograms("particles/losses")
    assert sum(event.histogram_value.bucket) == 4


def test_histograms_leave_a_parameter_resizable(tmp_path):
    weight = torch.nn.Parameter(torch.ones(2, 2, dtype=torch.float64))
    optimizer = SCBO([weight], 4)
    with SwarmLogger(optimizer, tmp_path, histograms=True):
        optimizer.step(weight.sum)
    assert weight.untyped_storage().resizable()


@pytest.mark.parametrize("kind", [BlackBox, BlackBoxLoss])
def test_a_black_box_s_spread_calls_and_shares(tmp_path, kind):
    def fun(x):
        """A quarter of the rows fail on one side, a quarter are flat, and the rest are linear."""
        calls.append(0)
        return torch.cat([x[:8].sqrt(), 0 * x[8:16], x[16:]])

    box, spreads, counts = kind(fun, batch_dims=1), {}, {}
    x = torch.cat([torch.zeros(8), torch.randn(24)]).requires_grad_()
    with SwarmLogger(box, tmp_path, every=2, histograms=True):
        for step in range(1, 5):
            calls = []
            box(x).sum().backward()
            spreads[step], counts[step] = box.spread.item(), len(calls)
    scalars, histograms = logged(tmp_path)
    assert scalars["swarm/spread"] == pytest.approx({2: spreads[2], 4: spreads[4]})
    assert scalars["swarm/calls"] == {2: counts[2], 4: counts[4]}
    assert (scalars["swarm/failing"][4], scalars["swarm/responding"][4]) == (1 / 8, 5 / 8)
    assert histograms == ["gradient/0"]
