"""A black box's state survives every way of saving, moving and replicating a model."""

import copy
import io
import pickle
import warnings

import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict
from torch.optim import swa_utils
from transformers import PretrainedConfig, PreTrainedModel

from tests.helpers import FIXTURES, assert_same
from torch_scbo import BlackBox, BlackBoxLoss

from .helpers import errors, gradient, spike

X = torch.randn(64, 5, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


def noisy_errors(logits, labels):
    return errors(logits + torch.randn(logits.shape), labels)


class Net(PreTrainedModel):
    config_class = PretrainedConfig

    def __init__(self, config=None):
        super().__init__(config or PretrainedConfig())
        self.layer, self.head = BlackBox(spike), nn.Linear(5, 3)
        self.criterion = BlackBoxLoss(noisy_errors)
        self.post_init()

    def _init_weights(self, module):
        pass

    def forward(self, x):
        return self.criterion(self.head(self.layer(x)), Y)


def gradients(model, calls=3):
    return [gradient(model, X) for _ in range(calls)]


def through_a_file(model, folder):
    torch.save(model.state_dict(), file := io.BytesIO())
    twin = Net().half().float()
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


def by_from_pretrained(model, folder):
    model.save_pretrained(folder)
    return Net.from_pretrained(folder)


def by_distributed_checkpoint(model, folder):
    with warnings.catch_warnings(action="ignore"):
        dcp.save(get_model_state_dict(model), checkpoint_id=folder)
        dcp.load((twin := Net()).state_dict(), checkpoint_id=folder)
    return twin


def from_the_meta_device(model, folder):
    with torch.device("meta"):
        twin = Net()
    twin.to_empty(device="cpu").load_state_dict(model.state_dict())
    return twin


@pytest.mark.parametrize(
    "restore",
    [
        *(through_a_file, by_from_pretrained, by_distributed_checkpoint, from_the_meta_device),
        lambda model, folder: copy.deepcopy(model),
        lambda model, folder: pickle.loads(pickle.dumps(model)),
    ],
)
def test_a_run_resumes_bit_for_bit(restore, tmp_path):
    gradients(model := Net(), 28)  # a survey of the layer is soon due
    twin = restore(model, tmp_path)
    with torch.no_grad():
        twin(X)  # validation
    assert_same(gradients(twin, 6), gradients(model, 6))
    assert_same(twin.state_dict(), model.state_dict())


def test_memory_that_was_never_filled_is_a_fresh_start():
    with torch.device("meta"):
        empty = BlackBoxLoss(errors, seed=3)
    for buffer in empty.to_empty(device="cpu").buffers():
        buffer.fill_(7)
    fresh = BlackBoxLoss(errors, seed=3)
    assert_same(empty.state_dict(), fresh.state_dict())
    assert_same(gradient(empty, X, Y), gradient(fresh, X, Y))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("cast", [nn.Module.type, nn.Module.to])
def test_a_cast_leaves_the_state_alone(cast, dtype):
    gradient(criterion := BlackBoxLoss(errors), X, Y)
    assert_same(cast(copy.deepcopy(criterion), dtype).state_dict(), criterion.state_dict())


@pytest.mark.parametrize(
    "mean",
    [
        lambda a, b: (a + b) / 2,
        lambda a, b: torch.stack([a, b]).mean(0).half(),
        lambda a, b: a.mul_(0.3).add_(b, alpha=0.2).mul_(2),
    ],
)
def test_the_mean_of_two_checkpoints_has_the_mean_of_their_spreads(mean):
    boxes = [BlackBox(spike, init_spread=size) for size in (0.2, 0.8)]
    for box in boxes:
        gradient(lambda x, box=box: box(x).sum(), X)
    first, second = (copy.deepcopy(box.state_dict()) for box in boxes)
    (box := BlackBox(spike)).load_state_dict({key: mean(first[key], second[key]) for key in first})
    assert 0.3 < box.spread < 0.5
    assert gradient(lambda x: box(x).sum(), X).sum() > 0


@pytest.mark.parametrize("options", [{}, {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)}])
def test_torch_s_averaged_model_follows_the_state(options):
    model = nn.Sequential(nn.Linear(5, 5), BlackBox(spike, init_spread=0.5))
    average = swa_utils.AveragedModel(model, use_buffers=True, **options)
    for _ in range(20):
        model(X).sum().backward()
        average.update_parameters(model)
    (twin := copy.deepcopy(model)).load_state_dict(average.module.state_dict())
    torch.testing.assert_close(twin[1].spread, model[1].spread, rtol=0.1, atol=0)


def test_a_box_that_is_used_twice_is_saved_by_safetensors(tmp_path):
    model, twin = (nn.Sequential(box, box) for box in (BlackBox(spike), BlackBox(spike)))
    gradient(lambda x: model(x).sum(), X)
    safetensors.torch.save_file(model.state_dict(), tmp_path / "model")
    twin.load_state_dict(safetensors.torch.load_file(tmp_path / "model"))
    assert_same(twin.state_dict(), model.state_dict())


def test_the_replicas_of_data_parallel_advance_the_original():
    original, alone = (BlackBoxLoss(errors, seed=0) for _ in range(2))
    for _ in range(3):
        replica = original._replicate_for_data_parallel()
        assert_same(gradient(replica, X, Y), gradient(alone, X, Y))


def test_casts_and_modes_reach_a_module():
    criterion = BlackBoxLoss(fun := nn.CrossEntropyLoss(torch.ones(5), reduction="none"))
    assert gradient(criterion.double().eval(), X.double(), Y).dtype == fun.weight.dtype
    assert not fun.training


def released(name):
    return torch.load(FIXTURES / f"{name}.pt", weights_only=False)


def test_format_1_opens():
    saved, criterion = released("v1_black_box"), BlackBoxLoss(errors)
    criterion.load_state_dict(saved["criterion"])
    torch.testing.assert_close(criterion.spread, saved["spread"])
    gradient(criterion, X, Y)
    assert (criterion.seed, criterion.calls) == (saved["criterion"]["seed"], 21)
    assert 0.9 < criterion.spread / saved["spread"] < 1.11


def test_a_pickle_of_format_1_opens_as_its_state_does():
    saved, weights = released("v1_black_box_pickled"), torch.tensor([1.0, 2, 3])
    fun = nn.CrossEntropyLoss(weights, reduction="none")
    twin, pickled = BlackBoxLoss(fun, 12, maximize=True, catch=ValueError), saved["criterion"]
    twin.load_state_dict(saved["state"])  # which lacks the module's own keys
    torch.testing.assert_close(pickled.spread, saved["spread"])
    assert_same(gradient(pickled, X[:, :3], Y), gradient(twin, X[:, :3], Y))
    assert_same(copy.deepcopy(pickled).state_dict(), twin.state_dict())
    pickled.load_state_dict(twin.state_dict())


def test_format_2_opens_whole():
    saved, model = released("v2_black_boxes"), Net()
    model.load_state_dict(saved["state"])
    for layer, criterion in [(model.layer, model.criterion), saved["pickled"]]:
        assert_same(layer.state_dict(), model.layer.state_dict())
        assert_same(criterion.state_dict(), model.criterion.state_dict())
        torch.testing.assert_close([layer.spread, criterion.spread], saved["spreads"])
    assert model.layer.calls == 20
    layer, criterion = saved["pickled"]
    assert gradient(lambda x: criterion(layer(x) + x), X).any()


def test_format_2_opens_by_from_pretrained(tmp_path):
    saved = released("v2_black_boxes")
    Net().save_pretrained(tmp_path, state_dict=saved["state"])
    model = Net.from_pretrained(tmp_path)
    spreads = [model.layer.spread, model.criterion.spread]
    torch.testing.assert_close(spreads, saved["spreads"], rtol=1e-3, atol=0)
    assert gradient(model, X).any()
    assert model.layer.calls == 21


@pytest.mark.parametrize(
    ("saved", "change", "message"),
    [
        (lambda: BlackBoxLoss(errors).state_dict(), {"format": torch.tensor(4)}, "upgrade"),
        (lambda: BlackBoxLoss(errors).state_dict(), {"adapted": torch.ones(9) / 0}, "damaged"),
        (lambda: BlackBoxLoss(errors).state_dict(), {"adapted": torch.tensor(1.0)}, "damaged"),
        (lambda: released("v1_black_box")["criterion"], {"spread": torch.ones(2)}, "damaged"),
        (lambda: released("v1_black_box")["criterion"], {"columns": X / 0}, "damaged"),
    ],
)
def test_a_bad_checkpoint_is_refused_with_nothing_changed(saved, change, message):
    criterion = BlackBoxLoss(errors, seed=0)
    with pytest.raises(ValueError, match=message):
        criterion.load_state_dict(saved() | change)
    assert_same(criterion.state_dict(), BlackBoxLoss(errors, seed=0).state_dict())


def test_weights_without_the_criterion_s_state_load_unless_strict():
    assert BlackBoxLoss(errors).load_state_dict({}, strict=False).missing_keys
    with pytest.raises(RuntimeError, match="Missing key"):
        BlackBoxLoss(errors).load_state_dict({})
