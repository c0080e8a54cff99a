"""Nets with a step that has no gradient. A `Wrap` decides how that step gets one."""

import dataclasses
import io
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import snntorch
import torch
import torch.nn.functional as F
from PIL import Image
from snntorch import surrogate
from torch import Tensor, nn

from torch_scbo import BlackBox

from ..networks.tasks import fashion
from ..training.tasks import Task, digits, mlp, with_surrogate

Step = Callable[[Tensor], Tensor]
# From a step and its hand-written form, to the one that the net uses.
Wrap = Callable[..., Step]


def black_box(step: Step, by_hand: Step, **options: Any) -> Step:
    with torch.random.fork_rng():  # so that the weights start as they do beside `hand_written`
        return BlackBox(step, **options)


def hand_written(step: Step, by_hand: Step, **options: Any) -> Step:
    return by_hand


def straight_through(step: Step, soft: Step = lambda x: x) -> Step:
    return lambda x: with_surrogate(step(x.detach()), x, soft)


def spike(potential: Tensor) -> Tensor:
    return (potential > 0).float()


def one_hot(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter_(-1, scores.argmax(-1, keepdim=True), 1)


def _choice(wrap: Wrap) -> Step:
    return wrap(one_hot, straight_through(one_hot, lambda scores: scores.softmax(-1)))


class Spiking(nn.Module):
    """Two convolutions and a linear layer, each before leaky neurons, for eight ticks."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.synapses = nn.ModuleList(
            [
                nn.Sequential(nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, 8, 5), nn.MaxPool2d(2)),
                nn.Sequential(nn.Conv2d(8, 16, 5), nn.MaxPool2d(2)),
                nn.Sequential(nn.Flatten(), nn.Linear(256, 10)),
            ]
        )
        self.neurons = nn.ModuleList(
            snntorch.Leaky(beta=0.9, spike_grad=wrap(spike, surrogate.atan())) for _ in range(3)
        )

    def forward(self, x: Tensor) -> Tensor:
        potentials, counts = [neurons.reset_mem() for neurons in self.neurons], 0
        current = self.synapses[0](x)
        for _ in range(8):
            spikes, potentials[0] = self.neurons[0](current, potentials[0])
            for i in (1, 2):
                spikes, potentials[i] = self.neurons[i](self.synapses[i](spikes), potentials[i])
            counts = counts + spikes
        return counts


class _Sign(torch.autograd.Function):
    """The usual straight-through estimator of binary nets."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        context.save_for_backward(x)
        return x.sign()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient * (context.saved_tensors[0].abs() <= 1)


class Binary(nn.Module):
    """Three layers of 256, with binary weights and activations."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        sizes = list(itertools.pairwise([784, 256, 256, 256, 10]))
        self.weights = nn.ParameterList(nn.Linear(*size).weight for size in sizes)
        self.norms = nn.ModuleList(nn.BatchNorm1d(width) for _, width in sizes)
        self.signs = [wrap(torch.sign, _Sign.apply) for _ in range(7)]

    def forward(self, x: Tensor) -> Tensor:
        for i, (weight, norm) in enumerate(zip(self.weights, self.norms, strict=True)):
            x = norm(F.linear(self.signs[3 + i](x) if i else x, self.signs[i](weight)))
        return x


class TopK(nn.Module):
    """One net picks 6 of the 64 pixels, and another classifies the image from those."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.scores, self.classifier = mlp(64, 64, 64), mlp(64, 64, 10)
        self.pick = wrap(self._top, straight_through(self._top, self._soft))

    @staticmethod
    def _top(scores: Tensor) -> Tensor:
        return torch.zeros_like(scores).scatter_(1, scores.topk(6).indices, 1)

    @staticmethod
    def _soft(scores: Tensor) -> Tensor:
        """A sigmoid around the cut between the sixth score and the seventh."""
        return (scores - scores.topk(7).values[:, 5:].mean(1, keepdim=True)).sigmoid()

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(x * self.pick(self.scores(x)))


class Experts(nn.Module):
    """A router sends each sample to one of eight linear experts."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.router, self.experts, self.choose = mlp(6, 32, 8), nn.Linear(6, 8), _choice(wrap)

    def forward(self, x: Tensor) -> Tensor:
        return (self.choose(self.router(x)) * self.experts(x)).sum(1, keepdim=True)


class Codes(nn.Module):
    """An autoencoder whose code is six choices among eight."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.encoder, self.decoder, self.choose = mlp(64, 64, 48), mlp(48, 64, 64), _choice(wrap)

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.choose(self.encoder(x).view(-1, 6, 8)).flatten(1))


class VectorQuantised(nn.Module):
    """A VQ-VAE with eight codes from a book of 32.

    By hand, the decoder's gradient passes straight to the encoder, and two further terms draw each
    code and its encoding together. A box needs neither.
    """

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.encoder, self.decoder = mlp(64, 64, 32), mlp(32, 64, 64)
        self.codebook = nn.Parameter(0.3 * torch.randn(32, 4))
        self.choose, self.penalty = wrap(one_hot, one_hot), torch.zeros(())

    def forward(self, x: Tensor) -> Tensor:
        z = self.encoder(x).view(-1, 4)
        codes = self.choose(-torch.cdist(z, self.codebook).square()) @ self.codebook
        if self.choose is one_hot:
            self.penalty = F.mse_loss(codes, z.detach()) + 0.25 * F.mse_loss(z, codes.detach())
            codes = z + (codes - z).detach()
        return self.decoder(codes.view(-1, 32))


def _vector_quantised(wrap: Wrap) -> Task:
    task = _reconstruction(digits(model := VectorQuantised(wrap)))
    return dataclasses.replace(task, loss=lambda *args: task.loss(*args) + model.penalty)


def _channel_choice(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter_(1, scores.max(1, keepdim=True).indices, 1)


def _dice(chosen: Tensor, true: Tensor) -> Tensor:
    """The mean over the classes, each over the whole batch."""
    return (2 * (chosen * true).sum((0, 2, 3)) / (chosen + true).sum((0, 2, 3)).clamp(min=1)).mean()


def _segmentation(wrap: Wrap) -> Task:
    """Each pixel of a noisy Fashion-MNIST image is to get one of the clean image's four shades."""
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 8, 3, padding=1), nn.ReLU()),
        nn.Conv2d(8, 4, 1),
    )
    choose = wrap(_channel_choice, straight_through(_channel_choice, lambda z: z.softmax(1)))
    net = Around(model, choose, nn.Identity())
    clean = fashion(net).train[0][:3000].view(-1, 1, 28, 28)
    shades = torch.bucketize(clean, torch.tensor([0.1, 0.5, 0.85]))
    x, y = clean + 0.2 * torch.randn_like(clean), (shades == torch.arange(4)[:, None, None]).float()
    return Task(
        net,
        (x[500:], y[500:]),
        lambda chosen, true, *unused: 1 - _dice(chosen, true),
        lambda net: 100 * _dice(net(x[:500]), y[:500]).item(),
        maximize=True,
        batch_size=8,
    )


class Gates(nn.Module):
    """Two layers of 1,000 logic gates with random wires. Each is one of the 16 truth tables."""

    def __init__(self, wrap: Wrap) -> None:
        super().__init__()
        self.wires = [torch.randint(inputs, (2, 1000)) for inputs in (192, 1000)]
        self.scores, self.choose = nn.Parameter(torch.randn(2, 1000, 16)), _choice(wrap)
        self.tables = (torch.arange(16)[:, None] >> torch.arange(4) & 1).float()

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([x > level for level in (0.25, 0.5, 0.75)], 1).float().T
        for wires, table in zip(self.wires, self.choose(self.scores) @ self.tables, strict=True):
            (a, b), (neither, only_b, only_a, both) = x[wires], table.T[..., None]
            x = torch.lerp(neither + b * (only_b - neither), only_a + b * (both - only_a), a)
        return x.view(10, 100, -1).sum(1).T / 5


def jpeg(images: np.ndarray) -> np.ndarray:
    """Of 16 × 16 pixels in [0, 1]. JPEG codes each block alone, so one file holds them all."""
    pixels = (255 * images.clip(0, 1)).round().astype(np.uint8).reshape(-1, 16)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=20)
    return np.asarray(Image.open(file), np.float32).reshape(images.shape) / 255


def pendulum(state: Tensor) -> Tensor:
    """Two seconds of two damped pendulums with a spring between them, from angles and speeds."""
    angles, speeds = state.chunk(2, 1)
    for _ in range(20):
        speeds = speeds - 0.1 * (4 * angles.sin() + angles - angles.flip(1) + 0.2 * speeds)
        angles = angles + 0.1 * speeds
    return torch.cat([angles, speeds], 1)


class Around(nn.Module):
    """An autoencoder with a step between its halves."""

    def __init__(self, encoder: nn.Module, step: Step, decoder: nn.Module) -> None:
        super().__init__()
        self.encoder, self.step, self.decoder = encoder, step, decoder

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.step(self.encoder(x)))


def _through_jpeg(wrap: Wrap) -> Task:
    by_hand = straight_through(lambda x: torch.from_numpy(jpeg(x.numpy())))
    encoder = nn.Sequential(nn.Linear(784, 256), nn.Sigmoid())
    model = Around(encoder, wrap(jpeg, by_hand, numpy=True), nn.Linear(256, 784))
    return _reconstruction(fashion(model))


def _reconstruction(task: Task) -> Task:
    """Of the task's training images, some of which are held out."""
    test, x = task.train[0].tensor_split([min(len(task.train[0]) // 5, 2000)])
    return _regression(task.model, (x, x), (test, test))


def _regression(
    model: nn.Module, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor]
) -> Task:
    def errors(output: Tensor, y: Tensor, *unused: Any) -> Tensor:
        return (output - y).square().mean(1)

    return Task(model, train, errors, lambda model: errors(model(test[0]), test[1]).mean().item())


def _piecewise(model: nn.Module) -> Task:
    """A linear function on each of eight cones, with noise."""
    x, regions, slopes = torch.randn(6000, 6), torch.randn(6, 8), torch.randn(6, 8) / 6**0.5
    y = (one_hot(x @ regions) * (x @ slopes)).sum(1, keepdim=True) + 0.1 * torch.randn(6000, 1)
    return _regression(model, (x[:5000], y[:5000]), (x[5000:], y[5000:]))


NETS: dict[str, Callable[[Wrap], Task]] = {
    "spiking CNN": lambda wrap: dataclasses.replace(
        fashion(Spiking(wrap)), batch_size=64, steps=600
    ),
    "binary net": lambda wrap: fashion(Binary(wrap)),
    "top-k": lambda wrap: digits(TopK(wrap)),
    "top-1 experts": lambda wrap: _piecewise(Experts(wrap)),
    "argmax codes": lambda wrap: _reconstruction(digits(Codes(wrap))),
    "VQ-VAE": _vector_quantised,
    "channel argmax": _segmentation,
    "logic gates": lambda wrap: digits(Gates(wrap)),
    "JPEG": _through_jpeg,
    "smooth simulator": lambda wrap: _reconstruction(
        digits(Around(mlp(64, 64, 4), wrap(pendulum, pendulum), mlp(4, 64, 64)))
    ),
}
