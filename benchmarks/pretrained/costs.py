"""Peak memory and time of samplewise steps on distilgpt2. Each case has a process; Linux only."""

import statistics
import time

import peft
import torch
import transformers

from torch_scbo import SCBO

from ..report import main, table
from ..speed.memory import apart, megabytes

PARTICLES, STEPS, SHAPE = 8, 9, (4, 32)


def measured(method: str, lora: bool) -> tuple[float, list[float]]:
    """The process's peak in MB, and the seconds of each step."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    if lora:
        model = peft.get_peft_model(model, peft.LoraConfig(r=8, fan_in_fan_out=True)).eval()
    params = [p for p in model.parameters() if p.requires_grad]

    def loss() -> torch.Tensor:
        return model(ids, labels=ids, use_cache=False).loss

    def with_gradients() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    if method == "samplewise":
        optimizer = SCBO(params, PARTICLES, method=method, seed=0)
    else:
        optimizer = torch.optim.Adam(params, 1e-5)
    steps = {"inference": torch.no_grad()(loss), "Adam": with_gradients}
    step, times = steps.get(method, lambda: optimizer.step(loss)), []
    for ids in torch.randint(model.config.vocab_size, (STEPS, *SHAPE)):  # noqa: B007
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return megabytes("VmHWM"), times


def run() -> str:
    rows = []
    for lora in (False, True):
        cases = [apart(measured, method, lora) for method in ("inference", "Adam", "samplewise")]
        forward, later = (statistics.median(cases[i][1][1:]) for i in (0, 2))
        peaks = [f"{peak / 1e3:.2f}" for peak, _ in cases]
        ratios = f"{later / forward:.0f}", f"{cases[2][1][0] / later:.1f}"
        rows.append(["LoRA" if lora else "all weights", *peaks, *ratios])
    peaks = "inference, GB", "Adam, GB", "samplewise, GB"
    return table(["trained", *peaks, "a step, in forward passes", "the first, in later ones"], rows)


if __name__ == "__main__":
    main("distilgpt2", run, __doc__)
