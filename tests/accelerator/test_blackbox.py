"""Black boxes give true gradients on an accelerator."""

import multiprocessing

import pytest
import torch

from tests.blackbox.helpers import gradient, spike
from torch_scbo import BlackBox, BlackBoxLoss

from . import stand_in


@pytest.mark.usefixtures("any_default")
@pytest.mark.parametrize("numpy", [False, True])
def test_the_gradient_of_a_parabola(device, numpy):
    x = torch.randn(8, 3, device=device)
    found = gradient(BlackBoxLoss(lambda x: (x**2).sum(1), numpy=numpy, init_spread=0.01), x)
    torch.testing.assert_close(found, 2 * x / 8, rtol=0.02, atol=0.01)


def noisy(x):
    return (x * torch.randn_like(x)).sum(1)


def test_workers_draw_the_noise_of_the_exact_call(device):
    def counting(job, tasks):
        return [calls.append(None) or job(task) for task in tasks]

    x, calls = torch.rand(8, 3, device=device).requires_grad_(), []
    (value := BlackBoxLoss(noisy, workers=counting, init_spread=0.01)(x)).backward()
    assert (x * x.grad).sum().item() == pytest.approx(value.item(), abs=0.01)  # as it is linear
    assert len(calls) <= 22


@pytest.mark.slow
def test_so_do_workers_in_other_processes(device):
    if device.type == stand_in.NAME:
        pytest.skip("a new process has no stand-in")
    x = torch.rand(8, 3, device=device).requires_grad_()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        (value := BlackBoxLoss(noisy, workers=pool.map, init_spread=0.01)(x)).backward()
    assert (x * x.grad).sum().item() == pytest.approx(value.item(), abs=0.01)


@pytest.mark.usefixtures("any_default")
@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("rows", [8, 100])
def test_a_layer_that_has_moved_with_its_model(device, numpy, rows):
    x, layer = torch.randn(rows, 3, device=device), BlackBox(lambda x: x**2, numpy=numpy).to(device)
    for _ in range(18):
        found = gradient(lambda x: layer(x).sum(), x)
    torch.testing.assert_close(found, 2 * x, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("box", [BlackBox, BlackBoxLoss])
def test_fun_makes_its_tensors_on_the_default_device(device, box):
    torch.set_default_device(device)
    try:
        layer = box(lambda x: x @ torch.arange(3.0))
        found = gradient(lambda x: layer(x).mean(), torch.randn(8, 3))
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found.cpu(), torch.arange(3.0).expand(8, 3) / 8, rtol=0, atol=0.01)


def test_one_number_for_the_batch(device):
    x = torch.randn(4, 2, device=device)
    found = gradient(BlackBoxLoss(lambda x: (x - x.mean()).square().sum()), x)
    torch.testing.assert_close(found, 2 * (x - x.mean()), rtol=0.02, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "fun", "shape"),
    [
        (BlackBox, spike, (64, 32)),
        (BlackBox, spike, (8, 4)),
        (BlackBox, lambda x: x.softmax(-1), (300, 10, 4)),
        (BlackBox, lambda x: torch.dropout(x, 0.5, True), (64, 32)),
        (BlackBoxLoss, lambda x: x.argmax(1) != 0, (64, 4)),
        (BlackBoxLoss, lambda x: (x.argmax(1) != 0).float().mean(), (16, 4)),
    ],
)
def test_a_steady_call_reads_the_device_at_most_three_times(device, kind, fun, shape):
    if device.type != stand_in.NAME:
        pytest.skip("only the stand-in counts its reads")
    box, counts = kind(fun).to(device), []
    for _ in range(20):
        stand_in.reads.clear()
        gradient(lambda x: box(x).sin().sum(), torch.randn(shape, device=device))
        counts.append(len(stand_in.reads))
    assert 1 <= max(counts[-10:]) <= 3
