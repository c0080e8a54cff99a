"""The samplewise method reaches known optima, trains nets, and keeps the optimizer's contract."""

import copy
import io
import math
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.flop_counter import FlopCounterMode

from tests.helpers import FIXTURES, assert_same, flat, logged, mlp, train
from tests.training import resumable
from torch_scbo import SCBO
from torch_scbo._closures import evaluator as sizing
from torch_scbo._methods.samplewise import descent as stages
from torch_scbo._methods.samplewise import perturbations as spread
from torch_scbo.functional import lp_penalty, quantile_loss
from torch_scbo.tensorboard import SwarmLogger

from .helpers import Samplewise, accuracies, cross_entropy, digits, with_ones

X = torch.randn(16, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def errors(model, x=X):
    return lambda: (model(x) - x[:, :1].sin()).abs()


@pytest.mark.slow
@pytest.mark.parametrize("batch", [500, 32])
def test_the_mean_of_skewed_targets(batch):
    y, model = torch.randn(500, 1).exp(), nn.Linear(1, 1)
    optimizer = Samplewise(model.parameters(), 20)
    for _ in range(300 if batch == 500 else 900):
        part = y[torch.randperm(500)[:batch]]
        optimizer.step(lambda part=part: (model(torch.ones_like(part)) - part).square())
    assert y.mean() - y.median() > 0.5
    assert model(torch.ones(1)).item() == pytest.approx(
        y.mean().item(), abs=0.01 if batch == 500 else 0.08
    )


@pytest.mark.slow
def test_a_quantile():
    y, model = torch.randn(501, 1).exp(), nn.Linear(1, 1)
    x = torch.zeros_like(y)
    train(
        Samplewise(model.parameters(), 20),
        lambda: quantile_loss(model(x), y, 0.8, reduction="none"),
        300,
    )
    assert model.bias.item() == pytest.approx(y.quantile(0.8).item(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-2, 1, 1e3])
def test_weighted_least_squares_at_any_scale(size):
    x = torch.randn(100, 4) * torch.tensor([0.1, 1, 10, 100]) + 2
    y, weights = size * (x[:, :1] + x[:, 1:2].square()), torch.rand(100, 1) ** 4
    truth = torch.linalg.lstsq(with_ones(x) * weights.sqrt(), y * weights.sqrt()).solution
    model = nn.Linear(4, 1)
    train(Samplewise(model.parameters(), 20), lambda: weights * (model(x) - y).square(), 800)
    assert (flat(model) - truth.flatten()).norm() < 0.01 * truth.norm()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [lambda w: w.square().sum(), lambda w: lp_penalty(w, 2)])
def test_ridge(penalty):
    x = torch.randn(60, 8)
    y, model = x @ torch.randn(8, 1) + 1, nn.Linear(8, 1)
    design, damping = with_ones(x), torch.diag(torch.tensor([0.7] * 8 + [0]))
    truth = torch.linalg.solve(design.T @ design / 60 + damping, design.T @ y / 60)
    train(
        Samplewise(model.parameters()),
        lambda: (model(x) - y).square() + 0.7 * penalty(model.weight),
        300,
    )
    torch.testing.assert_close(flat(model), truth.flatten(), rtol=0, atol=0.01)


@pytest.mark.slow
def test_the_lasso_from_zero_is_a_soft_threshold():
    x = torch.linalg.qr(torch.randn(400, 200)).Q * 20
    free = torch.randn(200)
    model = nn.Linear(200, 1, bias=False)
    nn.init.zeros_(model.weight)

    def closure():
        return (model(x)[:, 0] - x @ free).square() + lp_penalty(model.weight, 1)

    train(Samplewise(model.parameters(), 10), closure, 600)
    torch.testing.assert_close(flat(model), F.softshrink(free, 0.5), rtol=0, atol=0.02)


class Sign(nn.Module):
    def forward(self, x):
        return x.sign()


def net(*middle):
    return nn.Sequential(nn.Linear(64, 32), *middle, nn.Linear(32, 10))


def edited(model, edit):
    with torch.no_grad():
        edit(model)
    return model


def error_count(output, y):
    return output.argmax(1) != y


NETS = {
    "relu": (lambda: net(nn.ReLU()), cross_entropy, 100, 0.94),
    "sign": (lambda: net(Sign()), cross_entropy, 200, 0.93),
    "error count": (lambda: net(nn.ReLU()), error_count, 500, 0.93),
    "batch norm": (lambda: net(nn.BatchNorm1d(32), nn.ReLU()), cross_entropy, 200, 0.94),
    "dropout": (lambda: net(nn.ReLU(), nn.Dropout(0.3)), cross_entropy, 200, 0.93),
    "dead": (lambda: edited(net(nn.ReLU()), lambda m: m[0].bias.sub_(3)), cross_entropy, 300, 0.93),
    "all zeros": (
        lambda: edited(net(nn.ReLU()), lambda m: [p.zero_() for p in m.parameters()]),
        cross_entropy,
        200,
        0.93,
    ),
    "bfloat16": (
        lambda: net(nn.ReLU()).bfloat16(),
        cross_entropy,
        200,
        0.93,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETS)
def test_these_learn_digits(name):
    make, loss, steps, least = NETS[name]
    model = make()
    model.register_forward_pre_hook(lambda m, x: x[0].to(m[0].weight.dtype))
    assert accuracies(model, loss, steps)[-1] > least


@pytest.mark.slow
def test_fine_tuning_does_no_harm():
    (x, y), model = digits(), net(nn.ReLU())
    adam = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(150):
        adam.zero_grad()
        F.cross_entropy(model(x[400:]), y[400:]).backward()
        adam.step()
    start = (model(x[:400]).argmax(1) == y[:400]).float().mean()
    assert min(accuracies(model, error_count, 300)) >= start - 0.011


def test_single_samples_do_not_unsettle_a_fitted_model():
    model, truth = mlp(3, 1), torch.tensor([1.0, -2, 0.5, 0]).double()
    nn.utils.vector_to_parameters(truth.clone(), model.parameters())
    optimizer = Samplewise(model.parameters(), 10)
    for size in [64, 1, 1, 1] * 25:
        x, noise = torch.randn(size, 3).double(), torch.randn(size)
        optimizer.step(lambda x=x, e=noise: (model(x)[:, 0] - with_ones(x) @ truth - e).abs())
        assert (flat(model) - truth).norm() < 0.1


@pytest.mark.slow
def test_a_solved_problem_stops_growing():
    x, model = torch.tensor([[-1.0], [1.0]]), nn.Linear(1, 2)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    optimizer, norms = Samplewise(model.parameters(), 10), []
    for _ in range(2):
        train(optimizer, lambda: error_count(model(x), torch.tensor([0, 1])), 400)
        norms.append(flat(model).norm())
    assert model(x).argmax(1).tolist() == [0, 1]
    assert norms[1] < 1.2 * norms[0]


def test_a_long_stretch_of_ties_moves_nothing(monkeypatch):
    monkeypatch.setattr("torch_scbo._methods.samplewise.descent._RATE", 0.9)  # as if far longer
    model = mlp(3, 1, dtype=torch.float32)
    optimizer = Samplewise(model.parameters(), 10, momentum=0)
    optimizer.step(errors(model, X.float()))
    with pytest.warns(UserWarning, match="same loss"):
        train(optimizer, lambda: 0 * errors(model, X.float())() + 1e3, 120)
    assert flat(model).abs().max() < 1


def test_the_model_is_never_differentiated():
    class NoGradient(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            assert not x.requires_grad
            return x.tanh()

    model = mlp(3, 8, 1)
    optimizer = Samplewise(model.parameters(), 20, vectorize=False)
    losses = train(
        optimizer, lambda: (model[2](NoGradient.apply(model[0](X))) - X[:, :1]).abs(), 80
    )
    assert losses[-1] < losses[0] / 3
    assert all(p.grad is None for p in model.parameters())


def test_the_loss_s_scale_is_irrelevant():
    def run(scale):
        torch.manual_seed(0)
        model = mlp(3, 4, 1, dtype=torch.float32)
        train(Samplewise(model.parameters(), 20), lambda: scale * errors(model, X.float())(), 20)
        return flat(model)

    assert_same([run(2.0**-80), run(2.0**80)], [run(1.0)] * 2)


def test_step_returns_the_mean_loss():
    model = mlp(3, 4, 2)
    truth = errors(model)().mean().detach()
    torch.testing.assert_close(Samplewise(model.parameters()).step(errors(model)), truth)


@pytest.mark.slow
def test_batches_may_vary_down_to_one():
    model = mlp(3, 1)
    optimizer, truth = Samplewise(model.parameters(), 10), torch.tensor([1.0, -2, 0.5, 3]).double()
    for size in [1, 7, 1, 2, 64, 3] * 80:
        x = torch.randn(size, 3).double()
        optimizer.step(lambda x=x: (model(x)[:, 0] - with_ones(x) @ truth).abs())
    torch.testing.assert_close(flat(model), truth, rtol=0, atol=0.05)


def test_chunks_and_the_loop_make_the_same_steps():
    model, ends = nn.Sequential(mlp(3, 6), nn.BatchNorm1d(6), nn.Dropout(), mlp(6, 1)).double(), []
    for options in ({"vectorize": True}, {"chunk_size": 3}, {"vectorize": False}):
        twin = copy.deepcopy(model)
        train(Samplewise(twin.parameters(), 20, **options), errors(twin), 10)
        ends.append(dict(twin.state_dict()))
    torch.testing.assert_close(ends[1:], ends[:1] * 2, rtol=0, atol=1e-8)
    assert ends[0]["1.num_batches_tracked"] == 10


def test_lr_scales_each_group_s_move():
    def moves(lr):
        torch.manual_seed(0)
        model = mlp(3, 4, 1)
        start = flat(model)
        groups = [{"params": model[0].parameters(), "lr": lr}, {"params": model[2].parameters()}]
        Samplewise(groups).step(errors(model))
        return (flat(model) - start).tensor_split([16])

    (full, rest), (half, same_rest) = moves(1.0), moves(0.5)
    torch.testing.assert_close([half, same_rest], [full / 2, rest])
    assert full.all() and not moves(0.0)[0].any()


def test_a_scheduler_drives_it_and_lr_0_stops_it():
    model = mlp(3, 8, 1)
    optimizer = Samplewise(model.parameters(), 20)
    scheduler, losses = lr_scheduler.OneCycleLR(optimizer, 1.0, total_steps=200), []
    for _ in range(199):
        losses.append(optimizer.step(errors(model)))
        scheduler.step()
    assert losses[-1] < losses[0] / 3
    optimizer.param_groups[0]["lr"], held = 0, flat(model)
    train(optimizer, errors(model), 2)
    assert_same(flat(model), held)


class Everything(nn.Module):
    """One of each thing that the method keeps state for."""

    def __init__(self):
        super().__init__()
        self.table, self.conv = nn.Embedding(5, 3), nn.Conv1d(3, 2, 2)
        self.head = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(6), nn.Dropout(0.2), nn.Linear(6, 1))
        self.tokens = torch.arange(32).view(8, 4) ** 2 // 3 % 5

    def forward(self):
        embedded = self.table(self.tokens.T).permute(1, 2, 0)
        losses = (self.head(self.conv(embedded)) - self.tokens[:, :1]).abs()
        return losses + 0.01 * lp_penalty(self.conv.weight, mu=0.01)


def running(steps=3, **options):
    model = Everything()
    optimizer = Samplewise(model.named_parameters(), 20, **options)
    train(optimizer, model, steps)
    return model, optimizer


def through_a_file(model, optimizer):
    torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    weights, saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    model, optimizer = running(2, seed=5)
    optimizer.load_state_dict(saved)
    model.load_state_dict(weights)
    return model, optimizer


@pytest.mark.parametrize("steps", [0, 21])
@pytest.mark.parametrize("resume", [through_a_file, lambda *both: pickle.loads(pickle.dumps(both))])
def test_a_checkpoint_resumes_bit_for_bit(steps, resume):
    model, optimizer = running(steps, momentum=0.5)
    twin, resumed = resume(model, optimizer)
    assert train(resumed, twin, 12) == train(optimizer, model, 12)
    assert_same(twin.state_dict(), model.state_dict())


@pytest.mark.parametrize("options", [{"vectorize": False}, {"chunk_size": 4}], ids=str)
@pytest.mark.parametrize("healthy_calls", [0, 1, 3, 6])
def test_a_failed_step_leaves_no_trace(options, healthy_calls):
    model, optimizer = running(**options)
    (twin, untroubled), calls = copy.deepcopy((model, optimizer)), iter(range(99))

    def closure():
        losses = model()
        if next(calls) >= healthy_calls:
            raise KeyboardInterrupt
        return losses

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    with pytest.raises(FloatingPointError, match="not finite"):
        optimizer.step(lambda: model() / (torch.arange(8)[:, None] != 3))
    assert_same(model.state_dict(), twin.state_dict())
    assert train(optimizer, model, 3) == train(untroubled, twin, 3)


@pytest.mark.slow
def test_training_goes_on_beside_a_forbidden_region():
    model, x = nn.Linear(1, 1), torch.ones(4, 1)
    nn.init.ones_(model.weight), nn.init.ones_(model.bias)
    train(Samplewise(model.parameters(), 10), lambda: model(x) - 0.01 * model(x).log(), 600)
    assert model(x[0]).item() == pytest.approx(0.01, rel=0.05)


def test_a_masked_row_may_hold_anything():
    model, x = mlp(3, 4, 1), X.clone()
    x[2] = math.nan
    losses = train(Samplewise(model.parameters(), 20), lambda: errors(model, x)().nan_to_num(0), 80)
    assert losses[-1] < losses[0] / 2


def test_parameters_may_change_between_steps():
    model, optimizer = running(20)
    held = model.conv.weight.requires_grad_(False).clone()
    extra = nn.Parameter(torch.ones(1).double())
    optimizer.add_param_group({"params": [("extra", extra)]})
    model.double()
    for _ in range(5):
        optimizer.step(lambda: model() + extra.square())
        model.table.weight.data[0] = 0
    assert_same(model.conv.weight.detach(), held.double())
    assert_same(optimizer.consensus, torch.cat([flat(model), extra.detach()]))
    assert extra < 1


@pytest.mark.slow
def test_the_logger_shows_each_layer_s_spread(tmp_path):
    model = nn.Sequential(mlp(3, 20), Sign(), mlp(20, 1))
    optimizer = Samplewise(model.named_parameters(), 40)
    with SwarmLogger(optimizer, tmp_path, histograms=True):
        losses = train(optimizer, errors(model), 100)
    scalars, _ = logged(tmp_path)
    assert list(scalars["loss/weighted"].values()) == pytest.approx(losses)
    assert scalars["swarm/spread"][100] == pytest.approx(float(optimizer.spread))
    # A layer before a jump stays wide, and one before a kink narrows.
    assert scalars["spread/0.0.weight"][100] > 4 * scalars["spread/2.0.weight"][100] > 0


@pytest.mark.parametrize(
    "options",
    [
        {"lam": 1},
        {"sigma": 1},
        {"beta": 0},
        {"noise": "isotropic"},
        {"init": (0, 1)},
        {"init_spread": 1},
        {"bounds": (0, 1)},
    ],
    ids=str,
)
def test_options_without_a_meaning_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* has no meaning"):
        Samplewise(mlp(3, 1).parameters(), **options)


@pytest.mark.parametrize("use", [lambda o: o.particles, lambda o: o.ask(), lambda o: o.tell([1])])
def test_members_without_a_meaning_are_refused(use):
    with pytest.raises(ValueError, match="has no meaning"):
        use(Samplewise(mlp(3, 1).parameters()))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda losses, rng: losses.median(), 'reduction="none"'),
        (lambda losses, rng: losses.mean().item(), 'reduction="none"'),
        (lambda losses, rng: losses.mean() + losses.max(), 'reduction="none"'),
        (lambda losses, rng: losses.norm(math.inf), 'reduction="none"'),
        (lambda losses, rng: 1.0, 'reduction="none"'),
        (lambda losses, rng: losses[:0], "no losses"),
        (lambda losses, rng: (losses, 1), "returned a tuple"),
        (lambda losses, rng: losses[: rng.integers(1, 16)], "losses and then"),
        (lambda losses, rng: losses + rng.random(), "other losses on each call"),
    ],
)
def test_wrong_results_are_errors(result, message):
    model, rng = mlp(3, 1), np.random.default_rng(0)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        Samplewise(model.parameters()).step(lambda: result(errors(model)(), rng))


def test_the_default_method_points_to_this_one():
    model = mlp(3, 1)
    with pytest.raises(ValueError, match='method="samplewise"'):
        SCBO(model.parameters()).step(errors(model))


def test_a_closure_that_ignores_the_parameters_warns():
    model = mlp(3, 1)
    start = flat(model)
    with pytest.warns(UserWarning, match="ignores the parameters"):
        Samplewise(model.parameters()).step(lambda: X[:, 0])
    assert_same(flat(model), start)


def test_the_state_grows_linearly_with_the_width():
    def size(width):
        model = mlp(width, 2)
        optimizer = Samplewise(model.parameters())
        optimizer.step(errors(model, X.repeat(1, width)[:, :width]))
        return len(pickle.dumps(optimizer))

    assert size(5000) < 10.1 * size(500)


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.slow
def test_it_trains_inside_other_contexts(context):
    model = mlp(3, 8, 1, dtype=torch.float32)
    optimizer = Samplewise(model.parameters(), 20)
    with context():
        losses = train(optimizer, errors(model, X.float()), 80)
    assert losses[-1] < losses[0] / 2
    train(optimizer, errors(model, X.float()), 1)


def test_losses_that_watching_would_change_are_reported():
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
    model, x = nn.TransformerEncoder(layer, 1).eval(), torch.randn(3, 5, 8)
    padding = torch.arange(5) >= torch.tensor([[3], [2], [5]])

    def step(mask):
        optimizer = SCBO(model.parameters(), 8, method="samplewise")
        optimizer.step(lambda: model(x, src_key_padding_mask=padding)[..., 0].square() * mask)

    step(~padding)
    with pytest.warns(UserWarning, match="other losses than the plain model"):
        step(1)


def test_a_buffer_that_is_first_written_mid_run_is_written_once_a_step():
    model, calls = nn.Linear(4, 1), torch.zeros(())
    optimizer, x = SCBO(model.parameters(), 8, method="samplewise"), torch.randn(6, 4)
    for step in range(6):
        optimizer.step(lambda step=step: model(x).abs() + (calls.add_(1) if step > 2 else 0))
    assert calls == 3


def test_chunks_are_sized_for_a_wide_first_layer(monkeypatch):
    monkeypatch.setattr(sizing, "_CPU_BYTES", 2**20)
    model, x = nn.Sequential(nn.Linear(2, 1024), nn.Linear(1024, 1)), torch.randn(64, 2)
    optimizer = SCBO(model.parameters(), method="samplewise")
    optimizer.step(lambda: model(x).abs())
    assert optimizer._run.evaluator.plan.chunk_size * 64 * 1024 * 4 <= 2**20


def test_a_penaltys_few_pairs_do_not_shrink_the_other_chunks():
    weights, x, calls = nn.Parameter(torch.ones(5)), torch.randn(8, 5), []
    optimizer = SCBO([weights], method="samplewise", seed=0)
    for _ in range(3):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or (x @ weights).abs() + weights.norm())
    assert len(calls) == 4  # the trace, the independence test, and one chunk of each kind


def test_a_steady_step_calls_the_closure_twice():
    model, calls = mlp(3, 4, 1), []
    optimizer = Samplewise(model.parameters())
    for _ in range(9):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or errors(model)().mean())
    assert len(calls) == 2  # the trace, and one chunk


def test_particles_do_not_repeat_the_layers_before_their_own():
    model, x = mlp(64, *[128] * 6, 10, dtype=torch.float32), torch.randn(256, 64)
    optimizer = Samplewise(model.parameters())
    train(optimizer, lambda: model(x).abs(), 8)
    with FlopCounterMode(display=False) as plain:
        model(x)
    with FlopCounterMode(display=False) as step:
        optimizer.step(lambda: model(x).abs())
    assert step.get_total_flops() < 60 * plain.get_total_flops()  # one chunk would need 95


def test_particles_take_an_unshifted_output_from_the_trace():
    model, x = nn.Linear(50, 3), torch.randn(16, 50)
    optimizer = Samplewise(model.parameters())
    train(optimizer, lambda: model(x).abs(), 8)
    with FlopCounterMode(display=False) as step:
        optimizer.step(lambda: model(x).abs())
    # In the trace, and again for the chain rule.
    assert step.get_flop_counts()["Global"][torch.ops.aten.addmm] == 2 * (2 * 16 * 50 * 3)


def test_a_costly_frozen_trunk_is_not_rerun_to_spare_a_small_head():
    trunk, head = mlp(512, 2048, 2048, 8).requires_grad_(False), mlp(8, 64, 64, 64, 1)
    x, calls = torch.randn(64, 512, dtype=torch.float64), []
    optimizer = Samplewise(head.parameters())
    for _ in range(9):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or head(trunk(x)).abs())
    assert len(calls) == 2


def test_a_large_layer_keeps_a_sketch_that_gives_its_cosines():
    gradient, other = torch.randn(2, 1500, 1000) * torch.rand(1000) ** 4
    other += gradient
    short, other_short = stages.sketch(gradient), stages.sketch(other)
    assert short.numel() < gradient.numel() / 5
    assert short @ other_short == pytest.approx((gradient * other).sum().item(), rel=0.03)


def test_a_large_layer_resumes_exactly():
    model, x = nn.Linear(700, 400), torch.randn(4, 700)
    optimizer = Samplewise(model.parameters(), 8)
    train(optimizer, lambda: model(x).abs(), 2)
    twin, resumed = copy.deepcopy((model, optimizer))
    train(optimizer, lambda: model(x).abs(), 2)
    train(resumed, lambda: twin(x).abs(), 2)
    assert_same(flat(twin), flat(model))


def test_chunks_share_a_wide_first_layer_and_keep_their_plan(monkeypatch):
    monkeypatch.setattr(sizing, "_CPU_BYTES", 2**18)
    model, x, calls = mlp(100, 512, 2, dtype=torch.float32), torch.randn(64, 100), []
    optimizer = Samplewise(model.parameters())
    train(optimizer, lambda: model(x).abs(), 8)
    with FlopCounterMode(display=False) as step:
        optimizer.step(lambda: calls.append(1) or model(x).abs())
    assert len(calls) == 51  # the trace, and each pair
    assert step.get_total_flops() < 15 * 2 * 64 * 100 * 512


def test_a_saturated_cross_entropy_passes_the_audit():
    model, labels = nn.Linear(10, 10), torch.arange(100) % 10
    x = F.one_hot(labels).float() + 0.02 * torch.randn(100, 10)
    model.weight.data = 12 * torch.eye(10)
    with mock.patch.object(spread, "FIRST", 0.002):
        Samplewise(model.parameters(), vectorize=True).step(
            lambda: F.cross_entropy(model(x), labels, reduction="none")
        )


def test_the_whole_gradients_of_format_2_open_as_sketches():
    saved, run = torch.load(FIXTURES / "v2_samplewise.pt"), resumable.Run("samplewise")
    with mock.patch.object(stages, "_SKETCH", 6):
        run.load_state_dict(saved, ["model", "optimizer"])
        run.train(2)
    whole = [fields["last"].numel() for *_, fields in saved["optimizer"]["swarm"]["fits"]]
    kept = [fields["last"].numel() for _, fields in run.optimizer.state_dict()["swarm"]["matrices"]]
    assert max(kept) <= 6 < max(whole)


def test_ties_move_no_weight_even_where_their_mean_is_rounded():
    model, x, levels = (
        nn.Linear(4, 200).double(),
        torch.randn(8, 4).double(),
        torch.rand(8).double(),
    )
    before = flat(model)
    Samplewise(model.parameters()).step(lambda: levels + (model(x).sum(1) > 1e6))
    assert_same(flat(model), before)


def test_an_absurd_number_of_particles_is_refused_at_once():
    with pytest.raises(ValueError, match="num_particles must be at most"):
        Samplewise(mlp(3, 1).parameters(), 10**9)


@pytest.mark.filterwarnings("ignore:SCBO cannot estimate")
@pytest.mark.parametrize("period", [5, pytest.param(11, marks=pytest.mark.slow)])
def test_every_step_resumes_bit_for_bit_while_rows_sometimes_mix(period):
    def step(model, optimizer, number):
        order = torch.arange(16).roll(int(number % period == period - 1))
        optimizer.step(lambda: (model[2]((h := model[:2](X)) + h[order]) - X[:, :1]).square())

    model = mlp(3, 4, 1)
    optimizer = Samplewise(model.parameters(), 8)
    for number in range(3 * period):
        twin = copy.deepcopy(model)
        resumed = Samplewise(twin.parameters(), 8)
        resumed.load_state_dict(optimizer.state_dict())
        step(model, optimizer, number), step(twin, resumed, number)
        assert_same(resumed.state_dict()["swarm"], optimizer.state_dict()["swarm"])


def test_one_huge_loss_does_not_make_all_others_look_solved():
    model = mlp(3, 1)
    optimizer = Samplewise(model.parameters(), 8)
    for size in (1e9, 1, 1):
        optimizer.step(lambda size=size: size * errors(model)())
    assert not optimizer.state_dict()["swarm"]["solved"]
