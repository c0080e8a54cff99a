"""The default method's first steps spare a good start, and widen where that does no harm."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import assert_same, flat, mlp, train
from torch_scbo import SCBO


def nearly_trained():
    """A student that is near its teacher, and its loss on fresh or held-out rows."""
    teacher = mlp(40, 40, 40, 4).requires_grad_(False)
    model = copy.deepcopy(teacher).requires_grad_()
    held_out = torch.randn(2000, 40, dtype=torch.float64)

    def loss(x=held_out):
        return ((model(x) - teacher(x) - 0.01 * x[:, :4].mul(50).sin()) ** 2).mean()

    return model, loss


def worst_rise(optimizer, loss, sign=1):
    first, rises = loss().item(), []
    for x in torch.randn(20, 64, 40, dtype=torch.float64):
        optimizer.step(lambda x=x: sign * loss(x))
        rises.append(loss().item() / first - 1)
    return max(rises)


@pytest.mark.parametrize("particles", [8, 100])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trained_net_keeps_its_loss(particles, sign):
    model, loss = nearly_trained()
    optimizer = SCBO(model.parameters(), particles, maximize=sign < 0, seed=0)
    assert worst_rise(optimizer, loss, sign) < 0.02


def test_so_it_does_when_layers_are_unfrozen():
    model, loss = nearly_trained()
    model[0].requires_grad_(False)
    optimizer = SCBO(model.parameters(), seed=0)
    optimizer.step(loss)
    model.requires_grad_()
    assert worst_rise(optimizer, loss) < 0.02


def test_so_it_does_from_a_checkpoint_before_the_first_step():
    model, loss = nearly_trained()
    optimizer = SCBO(model.parameters(), seed=1)
    optimizer.load_state_dict(SCBO(model.parameters(), seed=0).state_dict())
    assert worst_rise(optimizer, loss) < 0.02


@pytest.mark.parametrize("each", [False, True])
def test_a_given_spread_is_kept(each):
    model, loss = nearly_trained()
    spread = torch.full_like(flat(model), 0.1) if each else 0.1
    optimizer = SCBO(model.parameters(), init_spread=spread, seed=0)
    before = optimizer.spread
    optimizer.step(loss)
    assert optimizer.spread > 0.5 * before


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (x - 3).square().sum(),
        lambda x: x.abs().sqrt().sum() + 0.1 * x.sum(),  # a kink
        lambda x: (x.square() - 1).square().sum(),  # a peak
    ],
)
def test_other_starts_go_as_if_nothing_were_tested(loss):
    x, y = (nn.Parameter(torch.zeros(200, dtype=torch.float64)) for _ in range(2))
    train(SCBO([x], seed=0), lambda: loss(x), 1)
    train(SCBO([y], init_spread=0.1, seed=0), lambda: loss(y), 1)
    assert_same(x, y)


class Sign(nn.Module):
    def forward(self, x):
        return x.sign()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_kaiming", [False, True])
def test_a_new_net_is_not_taken_for_a_trained_one(is_kaiming, seed):
    """Every particle is worse than such a net, since its outputs are larger."""
    torch.manual_seed(seed)
    x, model = torch.rand(1000, 64), nn.Sequential(nn.Linear(64, 64), Sign(), nn.Linear(64, 4))
    y = x.view(-1, 4, 16).sum(2).argmax(1)
    for layer in model[::2] if is_kaiming else ():
        nn.init.kaiming_normal_(layer.weight)
    train(SCBO(model.parameters()), lambda: nn.functional.cross_entropy(model(x), y), 40)
    assert (model(x).argmax(1) == y).float().mean() > 0.43


def test_a_swarm_that_is_all_outside_the_domain_narrows():
    x = nn.Parameter(torch.rand(200, dtype=torch.float64) + 0.01)
    optimizer, before = SCBO([x], seed=0), x.log().sum().item()
    train(optimizer, lambda: -x.log().sum(), 20)
    assert x.log().sum() > before


@pytest.mark.parametrize("seed", range(4))
def test_few_particles_spare_a_classifier_whose_losses_have_a_long_tail(seed):
    torch.manual_seed(seed)
    model, x = mlp(4, 16, 3), torch.randn(200, 4, dtype=torch.float64)
    labels, adam = x[:, :3].argmax(1), torch.optim.Adam(model.parameters(), 0.03)

    def loss():
        return nn.functional.cross_entropy(model(x), labels)

    for _ in range(100):
        adam.zero_grad()
        loss().backward()
        adam.step()
    before = loss().item()
    SCBO(model.parameters(), 8, seed=seed).step(loss)
    assert loss() < 1.02 * before


def rise_with_noisy_labels(particles, seed):
    """Of a sure classifier's loss, on batches so small that a wrecked one may do better."""
    torch.manual_seed(seed)
    model, x = mlp(*[32] * 8, 2), torch.randn(1000, 32, dtype=torch.float64)
    for layer in model[::2]:
        nn.init.orthogonal_(layer.weight, 3)
    labels = model(x).argmax(1)
    labels[::10] = 1 - labels[::10]

    def loss(rows=slice(None)):
        return nn.functional.cross_entropy(model(x[rows]), labels[rows])

    optimizer, losses = SCBO(model.parameters(), particles, seed=seed), [loss().item()]
    for rows in torch.randint(1000, (10, 16)):
        optimizer.step(lambda rows=rows: loss(rows))
        losses.append(loss().item())
    return max(losses) / losses[0] - 1


@pytest.mark.parametrize("seed", [1, 5])
def test_a_few_lucky_particles_do_not_hide_the_harm(seed):
    assert rise_with_noisy_labels(100, seed) < 0.02


@pytest.mark.parametrize("seed", [10, 14])
def test_nor_do_pairs_that_bend_both_ways(seed):
    assert rise_with_noisy_labels(8, seed) < 0.02


def test_a_lucky_start_among_many_minima_stays_wide():
    torch.manual_seed(11)
    x = nn.Parameter(60 * torch.rand(5) - 30)

    def ackley():
        return -20 * (-0.2 * x.square().mean().sqrt()).exp() - (2 * torch.pi * x).cos().mean().exp()

    train(SCBO([x], seed=11), ackley, 400)
    assert x.abs().max() < 0.1


def radii(optimizer):
    return (optimizer.particles - optimizer.consensus).norm(dim=1)


@pytest.mark.parametrize("shape", [(20,), (300,), (40, 40)])
@pytest.mark.parametrize(("minimum", "widens"), [(0, False), (1000, True)])
def test_half_the_pairs_scout_and_the_swarm_follows_unless_they_fall_behind(shape, minimum, widens):
    x = nn.Parameter(torch.randn(shape, dtype=torch.float64))
    optimizer = SCBO([x], seed=0)

    def step():
        optimizer.tell((optimizer.ask() - minimum).square().sum(1))
        return radii(optimizer).view(-1, 2, 2).mean((0, 2)).tolist()

    near, far = step()
    assert far / near == pytest.approx(16, rel=0.1)
    assert optimizer.spread == pytest.approx(radii(optimizer).square().mean().sqrt())
    assert step() == pytest.approx([far if widens else near] * 2, rel=0.1)


@pytest.mark.parametrize(
    "options", [{"init_spread": 0.1}, {"bounds": (-6, 6)}, {"num_particles": 20}]
)
def test_no_pair_scouts_with_a_given_spread_a_narrow_box_or_a_small_swarm(options):
    optimizer = SCBO([nn.Parameter(torch.randn(300))], seed=0, **options)
    optimizer.tell(optimizer.ask().sum(1))
    assert radii(optimizer).max() < 1.5 * radii(optimizer).min()


def test_a_checkpoint_between_the_first_steps_keeps_the_scouts():
    first = SCBO([nn.Parameter(torch.ones(30))], seed=0)
    first.tell(first.ask().sum(1))
    second = SCBO([nn.Parameter(first.consensus)], seed=1)
    second.load_state_dict(first.state_dict())
    for optimizer in (first, second):
        optimizer.tell(optimizer.ask().sum(1))
    assert_same(first.particles, second.particles)
