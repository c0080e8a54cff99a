"""In every way that torch can run a model, a box gives autograd's gradient or a clear error."""

import copy
import functools
import math
import multiprocessing
import random
from unittest import mock

import numpy as np
import pytest
import torch
import torch.autograd.forward_ad as forward_ad
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers import assert_same, torchscript
from torch_scbo import BlackBox, BlackBoxLoss

from .helpers import gradient, spike

KINDS = [BlackBox, BlackBoxLoss]


class Wave(nn.Module):
    def __init__(self, noise=lambda shape: 1.0):
        super().__init__()
        self.noise = noise
        self.register_buffer("gain", torch.ones(()))

    def forward(self, x, factors=(1.0,)):
        noise = torch.as_tensor(self.noise(x.shape), dtype=x.dtype)
        return float(factors[0]) * self.gain * noise * (8 * x).sin() * (2 + x.flip(1))


class Net(nn.Module):
    """With `fun` as it is, or in a box. What follows `fun` needs its result for a gradient."""

    def __init__(self, kind, is_boxed, **options):
        super().__init__()
        torch.manual_seed(0)
        self.is_loss, self.linear = kind is BlackBoxLoss, nn.Linear(3, 4)
        self.step = kind(Wave(**options), seed=0) if is_boxed else Wave(**options)

    def forward(self, x, *args):
        y = self.step(self.linear(x), *args)
        return (1 + (y.float().mean() if self.is_loss else y.float())).square().mean()


def plain(net, x):
    net(x).backward()


def autocast(net, x, dtype):
    with torch.autocast("cpu", dtype):
        loss = net(x)
    loss.backward()


def cast(net, x, dtype):
    net.to(dtype)(x.to(dtype)).backward()


def scaled(net, x):
    (2.0**120 * net(x)).backward()
    net.linear.weight.grad /= 2.0**120


def changed_argument(net, x, make):
    factors = make([3.0])
    loss = net(x, factors)
    factors[0] = -1.0
    loss.backward()


def checkpointed(net, x, **options):
    """In two segments with one input, as when a stochastic model is sampled twice."""
    x = x.clone().requires_grad_()
    sum(weight * checkpoint(net, x, **options) for weight in (1, 3)).backward()


def twice(net, x):
    (net(x) + 3 * net(x)).backward()


def by_functional_call(net, x):
    name = next(name for name, _ in net.named_buffers() if name.endswith("gain"))
    torch.func.functional_call(net, {name: torch.tensor(-2.0)}, x).backward()


def compiled_with_backward(net, x):
    torch.compile(plain, backend="eager")(net, x)


def compiled_in_eval_mode(net, x):
    torch.compile(net.eval(), backend="aot_eager")(x).backward()


def by_compiled_autograd(net, x):
    with torch._dynamo.config.patch(compiled_autograd=True):
        torch.compile(lambda: net(x).backward(), backend="eager")()


def with_its_graph(net, x):
    (net.linear.weight.grad,) = torch.autograd.grad(net(x), net.linear.weight, create_graph=True)


def in_anomaly_mode(net, x):
    with torch.autograd.set_detect_anomaly(True):
        net(x).backward()


def mode(run, **options):
    marks = pytest.mark.slow if "compiled" in run.__name__ else ()
    name = " ".join([run.__name__, *(getattr(v, "__name__", str(v)) for v in options.values())])
    return pytest.param(functools.partial(run, **options), id=name, marks=marks)


MODES = [
    *map(mode, [plain, scaled, by_functional_call, with_its_graph, in_anomaly_mode]),
    *map(mode, [compiled_with_backward, compiled_in_eval_mode, by_compiled_autograd]),
    *(mode(run, dtype=d) for run in (autocast, cast) for d in (torch.bfloat16, torch.float16)),
    *(mode(changed_argument, make=make) for make in (list, np.array)),
    mode(changed_argument, make=lambda values: dict(enumerate(values))),
    *(mode(checkpointed, use_reentrant=reentrant) for reentrant in (False, True)),
]


def weight_gradients(net, run, calls=4):
    torch.manual_seed(1), np.random.seed(1), random.seed(1)
    found = []
    for x in torch.randn(calls, 64, 3):
        net.zero_grad()
        run(net, x)
        found.append(net.linear.weight.grad.detach().float())
    return torch.stack(found)


def error(ours, truth):
    return ((ours - truth).norm() / truth.norm()).item()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("run", MODES)
def test_a_smooth_function_has_autograd_s_gradient(kind, run):
    ours, truth = (weight_gradients(Net(kind, is_boxed), run) for is_boxed in (True, False))
    assert error(ours, truth) < 0.08


NOISES = [lambda shape: np.random.randn(*shape), lambda shape: random.gauss(), torch.randn]


@pytest.mark.parametrize("noise", NOISES, ids=["NumPy", "Python", "torch"])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_checkpointing_replays_the_noise_of_the_first_pass(kind, reentrant, noise):
    # A loss draws from its own seed, unless it is first called without gradients.
    is_seeded = kind is BlackBoxLoss and not reentrant
    run = functools.partial(checkpointed, use_reentrant=reentrant)
    ours = weight_gradients(net := Net(kind, True, noise=noise), run), np.random.rand()
    truth = weight_gradients(Net(kind, is_seeded, noise=noise), twice), np.random.rand()
    assert error(ours[0], truth[0]) < 0.05
    assert ours[1] == truth[1]
    assert net.step.calls == 8


def test_noise_that_checkpointing_cannot_replay_is_refused():
    box, x = BlackBox(Wave(NOISES[0])), torch.randn(8, 2, requires_grad=True)
    y = checkpoint(lambda x: (box(x) - 2 * box(x)).square(), x, use_reentrant=False)
    with pytest.raises(RuntimeError, match="Draw the noise outside"):
        y.sum().backward()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("rows", [16, 200])
def test_a_function_with_half_precision_weights(dtype, rows):
    fun = nn.Sequential(nn.Linear(4, 4), nn.Tanh()).to(dtype).requires_grad_(False)
    box = BlackBox(fun)
    for x in torch.randn(20, rows, 4).to(dtype):
        ours, truth = (gradient(lambda x, f=f: f(x).sum(), x).float() for f in (box, fun))
        assert error(ours, truth) < 0.1


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("fun", [torch.tanh, spike, lambda x: x.cumsum(1)])
def test_a_gradient_that_is_not_finite_reaches_its_own_sample(fun, bad):
    box, x, upstream = BlackBox(fun), torch.randn(100, 3, requires_grad=True), torch.ones(100, 3)
    for _ in range(20):
        torch.autograd.grad(box(x), x, upstream)
    upstream[5, 1], spread = bad, box.spread
    (found,) = torch.autograd.grad(box(x), x, upstream)
    assert found.isfinite().all(1).tolist() == [row != 5 for row in range(100)]
    assert box.spread == spread


@pytest.mark.parametrize("kind", KINDS)
def test_a_grad_scaler_backs_off(kind):
    net, scaler = Net(kind, True), torch.amp.GradScaler("cpu", init_scale=2.0**40)
    with torch.autocast("cpu", torch.float16):
        loss = net(torch.randn(64, 3))
    scaler.scale(loss).backward()
    scaler.step(torch.optim.SGD(net.parameters()))
    scaler.update()
    assert scaler.get_scale() == 2.0**39


@pytest.mark.parametrize("make", [copy.deepcopy, lambda box: BlackBox(box.fun, seed=0)])
def test_equal_boxes_in_series_give_the_chain_rule(make):
    first = BlackBox(lambda x: x + 0, batch_dims=1, seed=0)
    second, x, upstream = make(first), torch.randn(256, 64).requires_grad_(), torch.randn(256, 64)
    (found,) = torch.autograd.grad(second(first(x)), x, upstream)
    assert (found * upstream).mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_each_rank_has_its_own_shifts(kind):
    def of_rank(rank):
        with mock.patch.multiple(
            torch.distributed, is_initialized=lambda: True, get_rank=lambda: rank
        ):
            return gradient(lambda x: kind(lambda x: x.sum(1), seed=0)(x).sum(), x).flatten()

    x = torch.randn(32, 200)
    assert torch.equal(of_rank(1), of_rank(1))
    assert torch.cosine_similarity(of_rank(0), of_rank(1), 0) < 0.3


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("rows", [4, 200])
def test_a_function_that_changes_before_the_backward_pass_is_refused(rows, noise):
    rng, gain = np.random.default_rng(0), np.ones(3)
    box = BlackBox(lambda x: gain * x + noise * rng.normal(size=x.shape), numpy=True)
    for _ in range(20):
        gradient(lambda x: box(x).sum(), torch.randn(rows, 3))
    y = box(torch.randn(rows, 3, requires_grad=True))
    gain[1] = -5
    with pytest.raises(RuntimeError, match="BlackBox cannot repeat its forward call"):
        y.sum().backward()


def test_a_tensor_in_a_dict_that_is_written_in_place_is_refused():
    y = BlackBox(lambda x, by: x * by[0])(
        torch.ones(3, requires_grad=True), by := {0: torch.ones(3)}
    )
    by[0] += 1
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()


def test_rare_noise_and_rare_failures_are_no_change():
    def fun(x):
        if is_backward and rng.random() < 0.1:
            raise TimeoutError
        return x + (rng.random() < 0.05)

    rng, box, found = np.random.default_rng(0), BlackBox(fun, catch=TimeoutError), []
    for x in torch.randn(150, 1).requires_grad_():
        is_backward = False
        y, is_backward = box(x), True
        found += torch.autograd.grad(y, x)[0].tolist()
    assert np.median(found) == pytest.approx(1, abs=0.1)


class Simulator:
    def __init__(self, gain):
        self.gain, self.rng = gain, np.random.default_rng(0)

    def __call__(self, x):
        return self.gain * x + 0.02 * self.rng.normal(size=x.shape)


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_workers_follow_a_noisy_function_that_is_changed_or_replaced(kind, method):
    def slope():
        return gradient(lambda x: box(x).mean(), torch.randn(64)).sum().item()

    box, before = kind(Simulator(1), numpy=True, workers=2), multiprocessing.get_start_method()
    multiprocessing.set_start_method(method, force=True)
    try:
        slopes = [slope()]
        box.fun.gain = -2
        slopes.append(slope())
        box.fun = Simulator(3)
        slopes.append(slope())
    finally:
        multiprocessing.set_start_method(before, force=True)
    assert slopes == pytest.approx([1, -2, 3], abs=0.1)


def in_forward_mode(f, x):
    with torch.no_grad(), forward_ad.dual_level():
        return f(forward_ad.make_dual(x, x))


def with_a_gradient_penalty(f, x):
    (slope,) = torch.autograd.grad(f(x.requires_grad_()), x, create_graph=True)
    (slope.square().sum() + x.sum()).backward()


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "differentiate",
    [
        lambda f, x: torch.vmap(f)(x.requires_grad_()).sum().backward(),
        lambda f, x: torch.func.grad(f)(x),
        lambda f, x: torch.vmap(torch.func.grad(f))(x),
        lambda f, x: torch.func.jacrev(f)(x),
        lambda f, x: torch.func.jacfwd(f)(x),
        lambda f, x: torch.no_grad()(torch.func.jvp)(torch.vmap(f), (x,), (x,)),
        lambda f, x: torch.func.hessian(f)(x),
        lambda f, x: torch.autograd.functional.hessian(f, x),
        in_forward_mode,
        with_a_gradient_penalty,
    ],
)
def test_other_derivatives_are_refused(differentiate, kind, numpy):
    box = kind(lambda x: x * x, numpy=numpy)
    with pytest.raises(RuntimeError, match=f"{kind.__name__} has no (second )?derivative"):
        differentiate(lambda x: box(x).sum(), torch.randn(5, 3))


def test_a_jacobian_is_right_or_refused():
    box, x = BlackBox(lambda x: x.cumsum(0)), torch.randn(3)
    torch.testing.assert_close(torch.autograd.functional.jacobian(box, x), torch.ones(3, 3).tril())
    with pytest.raises(RuntimeError, match="BlackBox has no derivative"):
        torch.autograd.functional.jacobian(box, x, vectorize=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "convert",
    [
        lambda net, x: torch.vmap(lambda x: net(x)),
        lambda net, x: torch.export.export(net, (x,)).module(),
        pytest.param(
            lambda net, x: torch.export.export(net, (x,), strict=True).module(),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda net, x: torch.no_grad()(torch.compile(net, backend="eager", fullgraph=True)),
            marks=pytest.mark.slow,
        ),
        lambda net, x: torchscript().trace(net, x),
        lambda net, x: torch.fx.symbolic_trace(net),
    ],
    ids=["vmap", "export", "strict export", "one graph", "trace", "fx"],
)
def test_for_inference_a_box_is_its_function(convert, kind):
    net = nn.Sequential(nn.Linear(3, 4), kind(spike)).eval()
    example, x = torch.randn(2, 1, 5, 3)
    assert_same(convert(net, example)(x).flatten(), net(x).flatten())


@pytest.mark.parametrize(("numpy", "training"), [(False, True), (True, False)])
def test_a_graph_that_would_be_wrong_is_refused(numpy, training):
    box = BlackBox(lambda x: x + 1, numpy=numpy).train(training)
    with pytest.raises(RuntimeError, match="BlackBox can be exported or traced only"):
        torch.export.export(box, (torch.ones(3),))
