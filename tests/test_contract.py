"""What torch promises of every optimizer."""

import copy
import math

import pytest
import torch
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.optim import lr_scheduler
from torch.utils._pytree import tree_map

from tests.helpers import assert_same, flat, mlp, point
from torch_scbo import SCBO

METHODS = ["sustained", "paper", "samplewise"]
X = torch.arange(24.0).double().cos().view(8, 3)


def running(method, seed=0, width=50, **options):
    torch.manual_seed(seed)
    model = mlp(3, width, 1)
    optimizer = SCBO(model.parameters(), 12, method=method, **options)

    def step():
        reduce = torch.flatten if method == "samplewise" else torch.mean
        return optimizer.step(lambda: reduce(model(X).abs()))

    step()
    return model, optimizer, step


@pytest.mark.parametrize("lr", [1.0, torch.tensor(1.0)])
def test_a_schedule_may_end_at_zero(lr):
    model, optimizer, step = running("sustained", lr=lr)
    scheduler = lr_scheduler.LinearLR(optimizer, end_factor=0.0, total_iters=10)
    for _ in range(10):
        step()
        scheduler.step()
    optimizer.load_state_dict(optimizer.state_dict())
    held = flat(model)
    step()
    torch.testing.assert_close(flat(model), held, rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
def test_a_tensor_lr_may_change_in_place(method):
    lr = torch.tensor(1.0)
    model, _, step = running(method, lr=lr)
    held = flat(model)
    lr.fill_(0)
    step()
    assert_same(flat(model), held)


def test_a_loss_too_large_for_the_parameters_is_returned_whole():
    x = torch.nn.Parameter(torch.ones(3))
    loss = SCBO([x], 12, vectorize=False).step(lambda: 1e100 * float(1 + x.square().sum()))
    assert 1e100 < loss < 1e101


def test_state_dict_hooks_surround_the_whole_run():
    optimizer, seen = SCBO([point(1.0)], 4), []
    optimizer.register_state_dict_pre_hook(lambda o: setattr(o, "mu", 2))
    optimizer.register_state_dict_post_hook(lambda o, s: {**s, "mu": 3 * s["mu"]}, prepend=True)
    saved = optimizer.state_dict()
    optimizer.register_load_state_dict_pre_hook(
        lambda o, s: seen.append(o.mu) or {**s, "mu": s["mu"] + 1}
    )
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append(o.mu), prepend=True)
    optimizer.load_state_dict(saved)
    assert (saved["mu"], seen) == (6, [2, 7])


@pytest.mark.parametrize("method", METHODS)
def test_torch_s_distributed_checkpoint_functions_keep_the_run(method):
    (model, optimizer, step), (twin, resumed, twin_s_step) = running(method), running(method, 1)
    saved = copy.deepcopy(get_optimizer_state_dict(model, optimizer))
    twin.load_state_dict(model.state_dict())
    set_optimizer_state_dict(twin, resumed, saved)
    assert_same([twin_s_step(), flat(twin)], [step(), flat(model)])


@pytest.mark.parametrize("method", METHODS)
def test_a_loader_may_fill_a_state_dict_in_place(method):
    """As `torch.distributed.checkpoint.load` does."""
    (model, optimizer, step), (twin, resumed, twin_s_step) = running(method), running(method, 1)
    saved, filled = optimizer.state_dict(), resumed.state_dict()

    def fill(target, source):
        return target.copy_(source) if torch.is_tensor(target) else source

    filled["swarm"] = tree_map(fill, filled["swarm"], saved["swarm"])
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(saved | {"swarm": filled["swarm"]})
    assert_same([twin_s_step(), flat(twin)], [step(), flat(model)])


def edit(*path, by):
    def apply(saved):
        for key in path[:-1]:
            saved = saved[key]
        saved[path[-1]] = by(saved[path[-1]])

    return apply


@pytest.mark.parametrize(
    ("method", "damage"),
    [
        ("paper", edit("swarm", "offsets", by=lambda rows: rows[:3])),
        ("paper", edit("swarm", "scale", by=lambda scale: scale * math.inf)),
        ("paper", edit("param_groups", 0, "lr", by=lambda _: 0.5)),
        ("sustained", edit("swarm", "directions", by=lambda rows: rows[:-1])),
        ("sustained", edit("swarm", "velocity", by=lambda velocity: velocity * math.nan)),
        ("sustained", edit("swarm", "spread", by=torch.neg)),
        ("sustained", edit("swarm", "path", by=lambda _: None)),
        ("sustained", edit("options", "lam", by=lambda _: -3.0)),
        ("sustained", edit("options", "noise", by=lambda _: "isotropic")),
        ("sustained", edit("options", by=lambda options: {**options, "colour": 1})),
        ("sustained", lambda saved: saved["param_groups"][0].pop("lr")),
        ("sustained", edit("steps", by=lambda _: -1)),
        ("sustained", edit("seed", by=str)),
        ("sustained", edit("mu", by=lambda _: math.nan)),
        ("sustained", edit("trained", by=lambda _: [9])),
        ("sustained", edit("chunks", 0, by=lambda _: 0)),
        ("sustained", edit("limits", by=lambda _: {-1: [torch.ones(()), torch.zeros(())]})),
        ("samplewise", edit("swarm", "offset", by=lambda offset: offset[1:])),
        ("samplewise", edit("swarm", "step_size", "age", by=lambda _: math.nan)),
        ("samplewise", edit("swarm", "matrices", 0, 1, "path", by=lambda path: path[1:])),
        ("samplewise", edit("swarm", "spreads", 0, 1, "size", by=lambda _: -1.0)),
    ],
)
def test_a_damaged_checkpoint_is_refused_with_nothing_changed(method, damage):
    saved = running(method, 1)[1].state_dict()
    damage(saved)
    (model, optimizer, step), (twin, _, untroubled) = running(method), running(method)
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(saved)
    assert_same([step(), flat(model)], [untroubled(), flat(twin)])
