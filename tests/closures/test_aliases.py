"""A closure may read a layer's output again after its activation, by any alias."""

from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_scores_truly, last_losses, losses_one_by_one, mlp, torchscript
from torch_scbo import SCBO, smoothing

X = torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Both(NamedTuple):
    before: torch.Tensor
    after: torch.Tensor


def dropped(m, activation):
    return m[2](activation(m[0](X))).sum()


def read_again(m, activation):
    h = m[0](X)
    return m[2](activation(h)).sum() + h.sum()


def read_through_a_view(m, activation):
    h = m[0](X)
    rows, h = h.T, activation(h)
    return m[2](h).sum() + rows.sum()


def read_in_a_tuple(m, activation):
    h = m[0](X)
    h = Both(h, activation(h))
    return m[2](torch.cat(h)).sum()


def returned(m, activation):
    h = F.linear(X[:1], m[0].weight[:1])
    activation(h)
    return h


def smoothed(m, activation):
    with smoothing(0.5):
        return dropped(m, activation)


def read_through_a_subclass(m, activation):
    h = m[0](X)
    skip, h = h.as_subclass(torch.Tensor), activation(h)
    return m[2](h + skip).sum()


def read_through_a_parameter(m, activation):
    h = m[0](X)
    skip, h = nn.Parameter(h, requires_grad=False), activation(h)
    return m[2](h + skip).sum()


READERS = [
    *(read_again, read_through_a_view, read_in_a_tuple, returned),
    *(read_through_a_subclass, read_through_a_parameter),
]


@pytest.mark.parametrize("activation", [F.relu, torch.tanh, torch.Tensor.sigmoid, nn.ReLU(True)])
@pytest.mark.parametrize("loss", [dropped, smoothed, *READERS])
def test_losses_are_the_plain_models(loss, activation):
    assert_scores_truly(mlp(3, 4, 2), lambda m: loss(m, activation), steps=3, vectorize=True)


def test_a_closure_may_start_to_read_the_output_with_no_new_call():
    def loss(m, rereads):
        h = m[0](X)
        both = Both(h if rereads else X[:, :1], h.relu())
        del h
        return torch.cat(both, 1).sum()

    model = mlp(3, 4)
    optimizer = SCBO(model.parameters(), 6, seed=0, init_spread=0.2, vectorize=True)
    for rereads in (False, False, True, False):
        truth = losses_one_by_one(model, optimizer.particles, lambda m, r=rereads: loss(m, r))
        optimizer.step(lambda r=rereads: loss(model, r))
        torch.testing.assert_close(last_losses(optimizer), truth)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_may_read_the_output_unseen():
    product = torchscript().trace(torch.mul, (X, X))

    def loss(m):
        h = m[0](X)
        h = product(h, h.tanh())
        return m[2](h).sum()

    assert_scores_truly(mlp(3, 4, 2), loss, steps=3, vectorize=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:SCBO loops")
@pytest.mark.parametrize("layout", [lambda h: h, lambda h: h.T])
def test_torchscript_may_write_to_a_reshaped_output_unseen(layout):
    clip = torchscript().trace(torch.relu_, X.clone())

    def loss(m):
        h = m[0](X)
        return clip(layout(h).reshape(-1)).sum() + h.sum()

    assert_scores_truly(mlp(3, 4), loss, steps=3)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_may_read_what_the_closure_has_written():
    square = torchscript().trace(torch.square, X)

    def loss(m):
        total = X.clone().add_(1e-7 * m[0](X))  # too little for an audit to notice
        return square(total).sum() + m[0](X).sum()

    with pytest.warns(UserWarning, match="compiled code may share"):
        assert_scores_truly(mlp(3, 3), loss)
