import ast
import inspect

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_same, assert_scores_truly, point, snapshot, train
from torch_scbo import SCBO, smoothing
from torch_scbo import functional as S
from torch_scbo._common.private import DROPPED

# Each explicit form, and the spellings that must give it.
SPELLINGS = {
    "S.smooth_abs(x, **s)": "abs(x); x.abs(); x.abs_(); torch.abs(x); torch.abs_(x); x.absolute();"
    " x.absolute_(); torch.absolute(input=x);"
    " torch.abs(x, out=y); torch.abs(x, out=x.new_empty(0))",
    "S.smooth_relu(x, **s)": "x.relu(); x.relu_(); torch.relu(x); torch.relu_(x); F.relu(x);"
    " F.relu_(x); F.relu(x, inplace=True); nn.ReLU()(x); nn.ReLU(True)(x); x.clamp(min=0);"
    " x.clamp_min(0); x.clamp_min_(0); torch.clamp_min(x, 0)",
    "0.2 * x + 0.8 * S.smooth_relu(x, **s)": "F.leaky_relu(x, 0.2); F.leaky_relu_(x, 0.2);"
    " nn.LeakyReLU(0.2)(x); nn.LeakyReLU(0.2, True)(x)",
    "S.smooth_clamp(x, -1, 1, **s)": "x.clamp(-1, 1); x.clamp_(-1, 1);"
    " torch.clamp(x, min=-1, max=1);"
    " torch.clamp_(x, -1, 1); x.clip(-1, 1); x.clip_(-1, 1); torch.clip(x, -1, 1); F.hardtanh(x);"
    " F.hardtanh_(x); F.hardtanh(x, inplace=True); nn.Hardtanh()(x); x.clamp(-y**0, y**0)",
    "S.smooth_clamp(x, 0, 6, **s)": "F.relu6(x); nn.ReLU6()(x); F.relu6(x, True)",
    "S.smooth_maximum(x, y, **s)": "torch.maximum(x, y); x.maximum(y); torch.max(x, y);"
    " x.max(other=y); x.clamp(min=y)",
    "S.smooth_minimum(x, y, **s)": "torch.minimum(x, y); x.minimum(y); torch.min(x, y); x.min(y);"
    " x.clamp_max(y); x.clamp_max_(y); x.clamp(max=y)",
    "S.smooth_max(x, **s)": "x.max(); torch.max(x); x.amax(); torch.amax(x, (0, 1)); -(-x).min()",
    "S.smooth_max(x, dim=1, keepdim=True, **s)": "x.max(1, True).values; x.amax(1, keepdim=True);"
    " torch.max(x, dim=-1, keepdim=True)[0]; x.amax(axis=1, keepdims=True); -(-x).amin(1, True);"
    " -torch.min(-x, 1, True).values",
    "S.l1_loss(x, y, **s)": "F.l1_loss(x, y); nn.L1Loss()(x, y); (x - y).abs().mean()",
    "S.l1_loss(x, y, reduction='none', **s)": "nn.L1Loss(reduction='none')(x, y)",
    "S.lp_penalty(x, 1, **s)": "x.norm(1); torch.norm(x, p=1); torch.linalg.vector_norm(x, 1);"
    " torch.linalg.norm(x.flatten(), 1)",
    "S.smooth_abs_pow(x, 0.5, **s).sum(1) ** 2": "x.norm(0.5, 1); torch.linalg.norm(x, 0.5, 1);"
    " torch.linalg.vector_norm(x, ord=0.5, dim=1)",
}
CASES = [(truth, code.strip()) for truth, codes in SPELLINGS.items() for code in codes.split(";")]


@pytest.mark.parametrize("kernel", ["softplus", "sqrt"])
@pytest.mark.parametrize(("explicit", "spelling"), CASES)
def test_every_spelling_agrees_with_the_explicit_function(explicit, spelling, kernel):
    x, y = torch.randn(2, 3, 5, dtype=torch.float64)
    s = {"mu": 0.4, "kernel": kernel}

    def run(code):
        names = {"torch": torch, "F": F, "nn": nn, "S": S, "s": s, "x": x.clone(), "y": y.clone()}
        return eval(code, names), names["x"]

    exact, exact_x = run(spelling)
    with smoothing(**s):
        ours, our_x = run(spelling)
        not_twice, _ = run(explicit)
    truth, _ = run(explicit)
    torch.testing.assert_close(ours, truth, rtol=1e-12, atol=1e-12)
    assert not torch.allclose(ours, exact)
    assert_same(not_twice, truth)
    assert_same(our_x, x if torch.equal(exact_x, x) else ours)


def test_the_rest_stays_exact():
    x, whole = torch.randn(4, 4), torch.tensor([-2, 3])

    def results():
        norms = [x.norm(), x.norm(2), x.norm(0), torch.linalg.norm(x, 1), x.norm("nuc")]
        return [
            whole.abs(),
            whole.max(),
            whole.clamp(0, 1),
            x.max(1).indices,
            (x * 1j).abs(),
            norms,
        ]

    with smoothing(0.5):
        inside = results()
    assert_same(inside, results())


def test_the_innermost_block_decides():
    zero = torch.zeros(())
    with smoothing(1.0, "sqrt"):
        with smoothing(0.25, "sqrt"):
            assert zero.abs() == 0.5
        with smoothing(0):
            assert zero.abs() == 0
        with pytest.raises(KeyError), smoothing(3.0):
            raise KeyError
        assert zero.abs() == 2
    assert zero.abs() == 0


def test_gradients_pass_through_in_place_spellings():
    x = torch.randn(5, dtype=torch.float64, requires_grad=True)
    with smoothing(0.3):
        (x * 1).relu_().sum().backward()
    torch.testing.assert_close(x.grad, (x.detach() / 0.3).sigmoid())


def test_it_works_in_a_vectorised_closure():
    model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(True), nn.Linear(4, 2)).double()
    x = torch.randn(6, 3, dtype=torch.float64)

    def loss(model):
        with smoothing(0.3):
            return model(x).max(1).values.abs().sum() + model[0].weight.norm(0.5)

    assert_scores_truly(model, loss, vectorize=True)


@pytest.mark.parametrize("vectorize", [True, False])
def test_a_block_around_the_step_smooths_the_closure_and_not_the_optimizer(vectorize):
    def run(outside):
        x = point(1.0, -2.0)
        optimizer = SCBO([x], 10, seed=0, bounds=(-3, 3), vectorize=vectorize)
        with smoothing(0.3 if outside else 0):
            train(optimizer, lambda: (x.abs() if outside else S.smooth_abs(x, 0.3)).sum(), 5)
            return snapshot(optimizer)

    assert_same(run(outside=True), run(outside=False))


SPECIAL = torch.tensor([-torch.inf, -2.0, 0.0, 0.5, 3.0, torch.inf, torch.nan])
UNSIGNED = torch.tensor([1, 2, 0, 255, 2, 7, 1], dtype=torch.uint8)


@pytest.mark.parametrize("kernel", ["softplus", "sqrt"])
@pytest.mark.parametrize(
    "other", [SPECIAL[:, None], UNSIGNED, UNSIGNED > 1], ids=["special", "uint8", "bool"]
)
@pytest.mark.parametrize(
    "function",
    [
        torch.minimum,
        torch.maximum,
        torch.min,
        lambda x, y: torch.minimum(y, x),
        lambda x, y: x.clamp(max=y),
        lambda x, y: x.clamp(min=y),
        lambda x, y: x.clamp(y, SPECIAL.flip(0)[:, None, None]),
        lambda x, y: x.clamp(0, torch.inf),
        lambda x, y: x.clamp(-torch.inf, torch.inf),
        lambda x, y: torch.stack(torch.broadcast_tensors(x, y.float())).amax(np.int64(0)),
        lambda x, y: torch.stack(torch.broadcast_tensors(x, y.float())).min(np.int32(0)).values,
        lambda x, y: torch.linalg.norm(x[1:5], 1, np.int64(0)),
        lambda x, y: F.leaky_relu(x) + x.relu() + F.relu6(x),
    ],
)
def test_a_tiny_mu_gives_torch_s_result_on_any_operands(function, other, kernel):
    exact = function(SPECIAL, other)
    with smoothing(1e-9, kernel):
        torch.testing.assert_close(function(SPECIAL, other), exact, equal_nan=True)


def test_losses_do_not_wrap_unsigned_operands_around():
    low, high = torch.tensor([[3], [5]], dtype=torch.uint8)
    assert S.l1_loss(low, high, reduction="sum") == 2
    assert S.quantile_loss(high, low, 0.25) == 1.5


@pytest.mark.parametrize("mu", [0, 0.3])
def test_l1_loss_keeps_its_weights_under_any_number_of_modes(mu):
    x, y, weight = torch.rand(3, 10)
    truth = (S.smooth_abs(x - y, mu) * weight).sum() / weight.sum()
    with smoothing(1), smoothing(mu):
        loss = F.l1_loss(x, y, weight=weight)
    torch.testing.assert_close(loss, truth)


@pytest.mark.parametrize("module", [F, torch.functional])
def test_torch_hides_no_other_argument_from_modes(module):
    dropped = set()
    for function in ast.parse(inspect.getsource(module)).body:
        for call in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "handle_torch_function":
                passed = {
                    n.id
                    for v in call.args[2:] + call.keywords
                    for n in ast.walk(v)
                    if isinstance(n, ast.Name)
                }
                names = {a.arg for a in function.args.args + function.args.kwonlyargs}
                dropped |= {(function.name, name) for name in names - passed}
    assert dropped <= {(function.__name__, name) for function, name in DROPPED.items()}
