import copy
import functools
from unittest import mock

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_scbo import SCBO
from torch_scbo._methods import samplewise as method
from torch_scbo._methods.samplewise import perturbations as spreads

RANDOM = torch.Generator().manual_seed(0)

ROWS, SEQUENCES, SQUARE, IMAGES = (
    torch.randn(shape, dtype=torch.float64, generator=RANDOM)
    for shape in [(6, 4), (5, 3, 4), (3, 3, 4), (3, 2, 5, 6)]
)

TOKENS = torch.tensor([[0, 4, 1], [2, 2, 3], [4, 0, 0], [1, 3, 2]])

Samplewise = functools.partial(SCBO, method="samplewise", seed=0)


def with_ones(x):
    return torch.cat([x, torch.ones(len(x), 1)], 1)


def cross_entropy(output, y):
    return F.cross_entropy(output, y, reduction="none")


@functools.cache
def digits():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return x[order].float() / 16, y[order]


def accuracies(model, loss, steps):
    """On held-out digits, every 50 steps."""
    (x, y), optimizer, found = digits(), Samplewise(model.parameters()), []
    for step in range(1, steps + 1):
        rows = torch.randint(400, len(x), (128,))
        optimizer.step(lambda rows=rows: loss(model(x[rows]), y[rows]))
        if step % 50 == 0:
            found.append((model.eval()(x[:400]).argmax(1) == y[:400]).float().mean().item())
            model.train()
    return found


def digest(output):
    """For each row, a loss that depends on the place of every output."""
    places = torch.arange(output.numel()).to(output).cos().view(output.shape)
    return (output - places).square()


def found_gradients(model, loss, steps=1, count=600, spread=1e-5, **options):
    """The mean over `steps` of the estimated gradients, with the weights held still."""
    optimizer = SCBO(model.parameters(), count, method="samplewise", lr=0, seed=0, **options)
    with (
        mock.patch.multiple(spreads, FIRST=spread, _LEAST=spread),
        mock.patch.object(method, "matrices", wraps=method.matrices) as matrices,
    ):
        for _ in range(steps):
            optimizer.step(lambda: loss(model))
    params = [p for p in model.parameters() if p.requires_grad]
    found = [call.args[1].values for call in matrices.call_args_list]
    factor = optimizer._run.state.loss_scale / steps
    return [factor * sum(f.get(i, 0 * p.flatten()) for f in found) for i, p in enumerate(params)]


def assert_true_gradients(model, loss, tolerance=0.01, reference=None, floor=1e-3, **options):
    twin = copy.deepcopy(model)
    params = [p for p in twin.parameters() if p.requires_grad]
    truth = torch.autograd.grad((reference or loss)(twin).mean(), params, materialize_grads=True)
    floor *= max(gradient.norm() for gradient in truth)
    for ours, true in zip(found_gradients(model, loss, **options), truth, strict=True):
        assert (ours - true.to_dense().flatten()).norm() <= tolerance * max(true.norm(), floor)
