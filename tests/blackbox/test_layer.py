"""What `BlackBox` computes: exact values, autograd's gradients, and closed forms across jumps."""

import contextlib
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers import assert_same
from torch_scbo import BlackBox, BlackBoxLoss

from .helpers import one_hot, spike


def pullback(layer, x, *args):
    """The gradient of a fixed weighted sum of the results."""
    x = x.clone().requires_grad_()
    y = layer(x, *args)
    y.backward(torch.arange(y.numel()).cos().view(y.shape).to(y))
    return x.grad


def error(ours, truth):
    return ((ours - truth).norm() / truth.norm()).item()


@given(st.integers(1, 8), st.integers(1, 6), st.integers(-2, 1), st.integers(0, 10**6))
def test_random_smooth_functions_have_autograd_s_gradient(inputs, outputs, steepness, seed):
    torch.manual_seed(seed)
    first, second = torch.randn(inputs, 5) * 4.0**steepness, torch.randn(5, outputs)
    units = 10.0 ** torch.randint(-6, 7, (inputs,))

    def fun(x):
        hidden = x / units @ first
        return (hidden.sin() + 0.3 * hidden.tanh().square()) @ second

    x, layer = torch.randn(40, inputs) * units, BlackBox(fun)
    for _ in range(3):
        assert error(pullback(layer, x) * units, pullback(fun, x) * units) < 0.05


@pytest.mark.parametrize(
    ("fun", "shape"),
    [
        (torch.tanh, (4, 30, 20)),
        (lambda x: x.softmax(-1), (6, 50, 4)),
        (lambda x: x.flatten(0, 1).cumsum(1).sin(), (6, 50, 4)),
        (lambda x: x.cumsum(1).sin(), (50, 3, 2)),
        (lambda x: x.cumsum(1).sin(), (3, 6, 10, 10)),
        (lambda x: x.sin().prod(1), (3, 6, 6, 6)),
        (lambda x: x.cumsum(0).sin(), (7, 20, 5)),
        (lambda x: x.cumsum(0).sin().permute(1, 0, 2), (7, 20, 5)),
        (lambda x: x.sin() * x.sum(), (2, 3)),
        (lambda x: x.prod(), (5,)),
        (torch.exp, ()),
    ],
    ids=[
        *("elements", "tokens", "flattened tokens", "samples", "channels", "reduced channels"),
        *("time first", "transposed", "coupled", "one number", "scalar"),
    ],
)
def test_credit_goes_along_each_independent_axis(fun, shape):
    """Nine pairs find a gradient this closely only if no unit has more inputs than that."""
    x, layer = torch.randn(shape), BlackBox(fun)
    for _ in range(40):
        assert error(pullback(layer, x), pullback(fun, x)) < 0.05


def test_a_coupling_that_starts_later_is_found():
    def fun(x, share):
        return x + share * x.mean(0)

    x, layer = torch.randn(3, 2), BlackBox(fun)
    for share in (0, 1):
        assert error(pullback(layer, x, share), pullback(fun, x, share)) < 1e-3


@pytest.mark.parametrize("shape", [(4,), (2, 3, 4)])
def test_one_call_of_another_shape_spoils_no_later_one(shape):
    def fun(x):
        return x.softmax(min(1, x.ndim - 1))

    layer = BlackBox(fun)
    pullback(layer, torch.randn(shape))
    x = torch.randn(32, 4)
    assert error(pullback(layer, x), pullback(fun, x)) < 0.05


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn(1, 16),
        lambda: torch.randn(2, 16),
        lambda: torch.randn(1, 64, 16),
        lambda: torch.randn(1, 16, generator=torch.Generator().manual_seed(3)),
        lambda: (torch.randn(64, 16) - 1).relu(),
        lambda: F.gelu(3 * torch.randn(1, 16)),
        lambda: torch.randn(8, 16).masked_fill(torch.rand(8, 16) < 0.7, 0),
    ],
    ids=["one", "two", "tokens", "the same one", "ReLU", "GELU", "mask"],
)
def test_few_or_sparse_rows_are_as_accurate_as_many(draw):
    def rms_error(draw):
        layer = BlackBox(fun := lambda x: (x @ matrix).tanh())
        errors = [error(pullback(layer, x := draw()), pullback(fun, x)) for _ in range(60)]
        return np.sqrt(np.mean(np.square(errors)))

    matrix = torch.randn(16, 16) / 4
    assert rms_error(draw) < 1.3 * rms_error(lambda: torch.randn(64, 16))


@pytest.mark.parametrize("shape", [(6,), (1, 6), (2, 6), (1, 20, 6)])
def test_columns_in_other_units_keep_their_scales_in_few_rows(shape):
    def fun(x):
        return (x / units @ matrix).tanh()

    units, matrix, layer = torch.logspace(-6, 4, 6), torch.randn(6, 6) / 3, BlackBox(fun)
    inputs = [torch.randn(shape) * units for _ in range(15)]
    errors = [error(pullback(layer, x) * units, pullback(fun, x) * units) for x in inputs]
    assert np.median(errors) < 0.05


def eight_bits(x):
    return (255 * x).to(torch.uint8) / 255


@pytest.mark.parametrize("dummy", [None, torch.zeros(1, 3, 8, 8), torch.linspace(-3, 3, 4)])
@pytest.mark.parametrize("contrast", [0.8, 0.05])
@pytest.mark.parametrize("then", [torch.clone, lambda x: F.avg_pool2d(x, 3, 1, 1)])
def test_a_pass_through_eight_bits_has_a_slope_of_one(then, contrast, dummy):
    layer = BlackBox(lambda x: then(eight_bits(x)) if x.ndim > 1 else eight_bits(x))
    if dummy is not None:
        pullback(layer, dummy)
    images = 0.5 + contrast * (torch.rand(20, 8, 3, 8, 8) - 0.5)
    ours, truth = (torch.stack([pullback(f, x) for x in images]) for f in (layer, then))
    assert ((ours * truth).sum() / truth.square().sum()).item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("count", [100, 2000])
def test_a_jump_s_gradient_adds_up_to_its_height(count):
    x, layer, total = (
        torch.linspace(-9, 9, count).requires_grad_(),
        BlackBox(spike, init_spread=1),
        0,
    )
    for _ in range(60):
        total += torch.autograd.grad(3 * layer(x).sum(), x)[0]
    assert total.sum().item() / 60 * 18 / (count - 1) == pytest.approx(3, rel=0.05)
    assert ((total * x).sum() / total.sum()).item() == pytest.approx(0, abs=0.1)


def test_a_choice_of_two_has_the_gradient_of_a_normal_distribution_function():
    x = torch.tensor([[0.5, 0.0]]).repeat(500, 1).requires_grad_()
    layer, expected, found = BlackBox(one_hot, 400, init_spread=1.0), [], []
    for _ in range(5):
        width = math.sqrt(2) * layer.spread.item()
        expected.append(math.exp(-((0.5 / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi)))
        found.append(torch.autograd.grad(layer(x)[:, 0].sum(), x)[0].mean(0))
    slope = np.mean(expected)
    assert (sum(found) / 5).tolist() == pytest.approx([slope, -slope], rel=0.06)


def test_a_rare_jump_among_slopes_is_kept_in_view():
    x, layer = torch.randn(200, 2).requires_grad_(), BlackBox(lambda x: x + 4 * spike(x - 2))
    means = [torch.autograd.grad(layer(x).sum(), x)[0].mean() for _ in range(150)]
    density = torch.distributions.Normal(2, layer.spread).log_prob(x).exp().mean().item()
    assert np.mean(means[50:]) == pytest.approx(1 + 4 * density, abs=0.1)
    assert layer.spread > 0.05


@pytest.mark.parametrize("batch_dims", [None, 1])
def test_noise_need_not_be_replayable(batch_dims):
    rng, mixing = np.random.default_rng(0), torch.randn(3, 3).numpy()
    layer = BlackBox(
        lambda x: x @ mixing + 0.05 * rng.standard_normal(x.shape),
        numpy=True,
        batch_dims=batch_dims,
    )
    x = torch.randn(64, 3)
    errors = [
        error(pullback(layer, x), pullback(lambda x: x @ torch.tensor(mixing), x))
        for _ in range(40)
    ]
    assert np.median(errors) < 0.1


def test_noise_from_a_global_generator_is_the_plain_function_s_and_is_replayed():
    def fun(x):
        return F.dropout(x) * torch.tensor(np.random.rand(300), dtype=x.dtype)

    def run(layer):
        torch.manual_seed(1), np.random.seed(1)
        return [pullback(layer, torch.randn(300)) for _ in range(20)], torch.rand(1)

    torch.testing.assert_close(run(BlackBox(fun)), run(fun), atol=1e-3, rtol=0)


def test_tuples_go_in_and_out():
    def fun(parts, power):
        position, speed, index = parts
        return position * speed.sum(1, keepdim=True), index + 1, (1e-4 * speed) ** power

    def gradients(layer):
        product, index, power = layer(parts, power=2)
        assert_same([product, index, power], [*fun(parts, 2)])
        return torch.autograd.grad(product.sum() + 1e4 * power.sum(), parts[:2])

    parts = 1e-4 * torch.randn(32, 2), 1e4 * torch.randn(32, 3), torch.arange(32)
    for part in parts[:2]:
        part.requires_grad_()
    for ours, truth in zip(gradients(BlackBox(fun)), gradients(fun), strict=True):
        assert error(ours, truth) < 0.05


def test_numpy_results_take_the_input_s_dtype():
    layer, x = BlackBox(lambda x: np.sin(x.astype(float)), numpy=True), torch.randn(9, 2)
    torch.testing.assert_close(layer(x), x.sin())
    torch.testing.assert_close(pullback(layer, x), pullback(torch.sin, x), atol=0.02, rtol=0)


@pytest.mark.parametrize("size", [8, 300])
def test_fun_may_write_to_its_input_and_reuse_its_result(size):
    memory = torch.empty(size)
    layer = BlackBox(lambda x: memory.copy_(x.mul_(2)))
    for _ in range(20):
        x = torch.linspace(1, 2, size).requires_grad_()
        (y := layer(x).relu_()).sum().backward()
        torch.testing.assert_close([y, x.grad], [2 * x, torch.full_like(x, 2)], atol=1e-3, rtol=0)


def test_masked_entries_spoil_no_others():
    def fun(x):
        return x.log_softmax(1)

    for mask in (-math.inf, -1e9):
        x = torch.randn(64, 5).masked_fill(torch.arange(5) > torch.randint(5, (64, 1)), mask)
        layers = (lambda x, f=f: f(x).where(x > -99, 0) for f in (BlackBox(fun), fun))
        assert error(*(pullback(layer, x) for layer in layers)) < 0.05


@pytest.mark.parametrize("kind", [BlackBox, BlackBoxLoss])
def test_rows_that_a_mask_silences_do_not_widen_the_spread(kind):
    mask = (torch.arange(200) % 25 == 0)[:, None]
    box = kind(spike if kind is BlackBox else lambda x: spike(x) * mask)
    for _ in range(150):
        (box(torch.randn(200, 4, requires_grad=True)) * mask).sum().backward()
    assert 0.5 < box.spread < 5


def test_inputs_on_the_edge_of_the_domain_spoil_no_others():
    x, layer = torch.randn(50, 2).sub(0.5).relu(), BlackBox(lambda x: x**1.5)
    for _ in range(200):
        found = pullback(layer, x)
    assert error(found[x > 0.3], pullback(lambda x: x**1.5, x)[x > 0.3]) < 0.05


def test_the_number_of_calls():
    calls = []
    layer = BlackBox(lambda x: calls.append(0) or 2 * x, 12)
    layer(torch.randn(8, 3))
    with torch.no_grad():
        layer(torch.randn(8, 3, requires_grad=True))
    assert len(calls) == 2
    for shape, expected in [((8, 3), 2 + 12), ((100, 3), 2 + 2)]:
        for _ in range(20):
            calls.clear()
            pullback(layer, torch.randn(shape))
        assert len(calls) == expected


def test_a_function_that_starts_to_draw_is_noticed():
    def fun(x, rate):
        return F.dropout(x, rate)

    layer, x = BlackBox(fun), torch.randn(300).requires_grad_()
    for rate in [0.0] * 20 + [0.5] * 20:
        (y := layer(x, rate)).sum().backward(inputs=x)
        found, x.grad = x.grad, None
    torch.testing.assert_close(found, y / x, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "around",
    [
        lambda layer, x: checkpoint(layer, x, use_reentrant=False),
        lambda layer, x: checkpoint(layer, x, use_reentrant=True),
        pytest.param(
            lambda layer, x: torch.compile(layer, backend="eager")(x), marks=pytest.mark.slow
        ),
    ],
)
def test_checkpointing_and_compiling_change_nothing(around):
    def gradients(call):
        torch.manual_seed(0)
        box = BlackBox(lambda x: spike(x + torch.randn_like(x)))
        net = nn.Sequential(nn.Linear(3, 3), box, nn.Linear(3, 3), box)
        return [pullback(lambda x: call(net, x), torch.randn(8, 3)) for _ in range(3)]

    assert_same(gradients(around), gradients(nn.Module.__call__))


@pytest.mark.parametrize(
    ("box", "fun"), [(BlackBox, torch.sin), (BlackBoxLoss, lambda x: x.abs().sum())]
)
def test_autocast_reaches_fun_alone(box, fun):
    def found(autocast):
        torch.manual_seed(0)
        layer, x = box(fun, seed=0), torch.randn(32, 12, requires_grad=True)
        with torch.autocast("cpu", enabled=autocast):
            for _ in range(3):
                layer(x).sum().backward()
        return x.grad

    assert_same(found(True), found(False))


@pytest.mark.parametrize("default", [torch.float16, torch.float64], ids=str)
def test_the_default_dtype_leaves_a_gradient_alone(default):
    def found():
        criterion = BlackBoxLoss(lambda x: x.argmax(1) != 0, seed=0)
        return torch.autograd.grad(criterion(x), x)[0]

    x = torch.randn(32, 4, requires_grad=True)
    expected = found()
    torch.set_default_dtype(default)
    try:
        assert_same(found(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("forward", [False, True])
def test_particles_run_under_the_forward_pass_s_autocast(forward):
    dtypes, x = set(), torch.randn(32, 3, requires_grad=True)

    def fun(x):
        dtypes.add((y := x @ torch.eye(3)).dtype)
        return y

    with torch.autocast("cpu", enabled=forward):
        y = BlackBox(fun)(x)
    with torch.autocast("cpu", enabled=not forward):
        y.float().sum().backward()
    assert dtypes == {y.dtype} == {torch.bfloat16 if forward else torch.float32}
    torch.testing.assert_close(x.grad, torch.ones_like(x), atol=0.05, rtol=0)


def test_an_argument_that_changes_before_the_backward_pass_is_refused():
    y = BlackBox(torch.mul)(torch.ones(3, requires_grad=True), factor := torch.ones(3))
    factor += 1
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()


@pytest.mark.parametrize(
    ("layer", "input", "error", "message"),
    [
        (lambda: BlackBox(spike), [torch.ones(2)], TypeError, "a real tensor or a tuple"),
        (lambda: BlackBox(lambda x: None), None, TypeError, "must return"),
        (lambda: BlackBox(lambda x: x[x > 0]), None, ValueError, "for a particle"),
        (lambda: BlackBox(lambda x: x.sum(1), batch_dims=2), None, ValueError, "batch_dims=2"),
        (lambda: BlackBox(spike, batch_dims=-1), None, ValueError, "batch_dims"),
        (lambda: BlackBox(spike, 10**9), None, ValueError, "num_particles"),
        (lambda: BlackBox("spike"), None, TypeError, "fun must be a function"),
    ],
)
def test_mistakes_are_named(layer, input, error, message):
    with pytest.raises(error, match=message):
        layer()(input or torch.randn(50, 3, requires_grad=True)).sum().backward()


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (nn.Linear(20, 20), "trainable tensors"),
        (lambda x: x.argmax(1), "only integers"),
        (lambda x: x.flatten().cumsum(0), "640 elements of its input act together"),
        (torch.ones_like, "flat"),
    ],
)
def test_what_would_train_poorly_warns_once(fun, message):
    layer = BlackBox(fun, 8)
    with pytest.warns(UserWarning, match=message) as caught:
        for _ in range(45):
            y = layer(torch.randn(32, 20, requires_grad=True))
            with (
                contextlib.suppress(RuntimeError)
                if "integers" in message
                else contextlib.nullcontext()
            ):
                y.sum().backward()
    assert len(caught) == 1
