"""What torch does only on CUDA, played by stand-ins on a CPU."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from tests.helpers import assert_scores_truly, last_losses
from torch_scbo import SCBO

X = torch.randn(5, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class FusedKernels(TorchFunctionMode):
    """They use the generator in another way than the CPU's kernels do."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (F.scaled_dot_product_attention, F.multi_head_attention_forward, torch.lstm):
            torch.rand(1)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    ("make", "call"),
    [
        (lambda: nn.LSTM(4, 4, 2, dropout=0.3), lambda layer: layer(X)[0]),
        (lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.3), lambda layer: layer(X)),
        (lambda: nn.MultiheadAttention(4, 2, 0.3), lambda layer: layer(X, X, X)[0]),
        (
            lambda: nn.Linear(4, 4),
            lambda layer: F.scaled_dot_product_attention(X, layer(X), X, dropout_p=0.3),
        ),
    ],
)
def test_fused_dropout_draws_one_mask_on_both_paths(make, call, frozen, monkeypatch):
    monkeypatch.setattr("torch_scbo._closures.rules._fuses", lambda input: True)

    def losses(vectorize):
        torch.manual_seed(0)
        layer, head = make().double().requires_grad_(not frozen), nn.Linear(4, 1).double()
        params = [*layer.parameters(), *head.parameters()]
        optimizer = SCBO(params, 6, vectorize=vectorize, seed=0)
        with FusedKernels():
            for _ in range(2):
                optimizer.step(lambda: head(call(layer)).square().mean())
        return last_losses(optimizer)

    torch.testing.assert_close(losses(True), losses(False))


def test_flatten_parameters_vectorises():
    def loss(model):
        model.flatten_parameters()
        return model(X)[0].square().mean()

    def optimizer_s_loss(model):
        if model is not original:  # the plain copy has no cuDNN to call
            return model(X)[0].square().mean()
        with (
            mock.patch.object(nn.Parameter, "is_cuda", True, create=True),
            mock.patch("torch.backends.cudnn.is_acceptable", return_value=True) as asked,
            mock.patch("torch._use_cudnn_rnn_flatten_weight", return_value=True),
            mock.patch("torch.backends.cudnn.rnn.get_cudnn_mode", return_value=2),
            mock.patch("torch.cuda.device_of"),
        ):
            value = loss(model)
        assert asked.called
        return value

    original = nn.LSTM(4, 4).double()
    assert_scores_truly(original, optimizer_s_loss, vectorize=True)
