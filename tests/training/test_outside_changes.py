import copy
import pickle

import pytest
import torch
from torch.optim import lr_scheduler

from tests.helpers import METHODS, assert_same, flat, mlp, point, regression, snapshot, train
from torch_scbo import SCBO, ExponentialMu

pytestmark = pytest.mark.filterwarnings("error:.*lr_scheduler.step")


@pytest.fixture(params=[(method, width) for method in METHODS for width in (4, 40)], ids=str)
def running(request):
    method, width = request.param
    model = mlp(3, width, 1)
    optimizer = SCBO(model.parameters(), 20, method=method, seed=0)
    train(optimizer, regression(model), 3)
    return model, optimizer


def test_the_swarm_moves_with_edited_weights(running):
    model, optimizer = running
    offsets = optimizer.particles - optimizer.consensus
    model.load_state_dict({name: value + 100 for name, value in model.state_dict().items()})
    model[0].weight.data.clamp_(max=50)
    edited = flat(model)
    torch.testing.assert_close(optimizer.particles, edited + offsets)
    optimizer.step(regression(model))
    assert (flat(model) - edited).abs().max() < 2


def test_the_model_may_be_cast(running):
    model, optimizer = running
    spread = optimizer.spread
    model.float()
    torch.testing.assert_close(optimizer.spread, spread.float(), rtol=0.1, atol=0)
    optimizer.step(regression(model))
    assert_same(optimizer.consensus, flat(model))


def test_freezing_and_thawing_mid_run(running):
    model, optimizer = running
    held = model[0].weight.requires_grad_(False).clone()
    train(optimizer, regression(model), 2)
    assert_same(model[0].weight.detach(), held)
    assert_same(optimizer.consensus, flat(model))
    model[0].weight.requires_grad_()
    train(optimizer, regression(model), 2)
    assert (model[0].weight != held).all()


def test_add_param_group(running):
    _, optimizer = running
    extra, before = point(1.0, 1.0), optimizer.consensus
    with pytest.raises(ValueError, match="whole swarm"):
        optimizer.add_param_group({"params": [extra], "beta": 3})
    assert len(optimizer.param_groups) == 1
    optimizer.add_param_group({"params": [extra]})
    assert_same(optimizer.consensus, torch.cat([before, extra.detach()]))
    train(optimizer, lambda: extra.sum(), 5)
    assert extra.sum() < 1.9


def test_a_new_parameter_needs_bounds_too():
    optimizer = SCBO([point(0.0, 0.0)], bounds=([-1, -2], [1, 2]))
    with pytest.raises(ValueError, match="per coordinate"):
        optimizer.add_param_group({"params": [point(0.0)]})
    assert optimizer.particles.shape == (100, 2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_runs_on_alike_and_apart(running, clone):
    model, optimizer = running
    scheduler = ExponentialMu(optimizer, 1.0)
    twins = clone((model, optimizer, scheduler))
    for m, o, s in (twins, (model, optimizer, scheduler)):
        train(o, regression(m), 3)
        s.step()
    assert_same(snapshot(twins[1]), snapshot(optimizer))
    assert twins[1].mu == optimizer.mu < 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.CosineAnnealingLR(o, 150),
        lambda o: lr_scheduler.OneCycleLR(o, max_lr=1.0, total_steps=151),
        lambda o: lr_scheduler.StepLR(o, 60, 0.3),
    ],
)
def test_torch_s_lr_schedulers_drive_it(make):
    x = point(1.0, 2.0)
    optimizer = SCBO([x], seed=0)
    scheduler = make(optimizer)
    for _ in range(150):
        optimizer.tell((optimizer.ask() - 3).square().sum(1))
        scheduler.step()
    assert x.tolist() == pytest.approx([3, 3], abs=0.01)
    optimizer.param_groups[0]["lr"], held = 0, x.tolist()
    optimizer.step(lambda: x.sum())
    assert x.tolist() == held


def test_step_hooks_run_around_step_and_tell():
    x, seen = point(1.0), []
    optimizer = SCBO([x], 4)
    optimizer.register_step_pre_hook(lambda *_: seen.append(x.item()))
    optimizer.register_step_post_hook(lambda *_: seen.append(x.item()))
    optimizer.step(lambda: x.sum())
    optimizer.tell(optimizer.ask()[:, 0])
    assert 1 == seen[0] > seen[1] == seen[2] > seen[3] == x.item()
