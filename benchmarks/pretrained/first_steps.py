"""Twenty steps of the default method on pretrained models: how far does the held-out loss rise?"""

from collections.abc import Callable

import torch
import transformers
from torch import Tensor, nn

from torch_scbo import SCBO

from ..report import main, table
from . import tweets

STEPS, BATCH, HELD_OUT, LENGTH = 20, 4, 64, 16
Loss = Callable[[Tensor], Tensor]  # of some rows


def _tokens(name: str) -> tuple[Tensor, Tensor]:
    """The first tokens and the ratings of the clear tweets that are long enough."""
    texts, ratings = tweets.rated()
    encoded = transformers.AutoTokenizer.from_pretrained(name)(texts).input_ids
    rows = [i for i, ids in enumerate(encoded) if len(ids) >= LENGTH and abs(ratings[i]) >= 1]
    return torch.tensor([encoded[i][:LENGTH] for i in rows]), ratings[rows]


def language_model() -> tuple[nn.Module, Loss, int]:
    name = "distilbert/distilgpt2"
    model, (ids, _) = transformers.AutoModelForCausalLM.from_pretrained(name), _tokens(name)
    return model, lambda rows: model(ids[rows], labels=ids[rows], use_cache=False).loss, len(ids)


def masked_language_model() -> tuple[nn.Module, Loss, int]:
    name = "distilbert/distilbert-base-uncased"
    model, (ids, _) = transformers.AutoModelForMaskedLM.from_pretrained(name), _tokens(name)
    hidden = torch.arange(LENGTH) % 4 == 2
    inputs = ids.masked_fill(hidden, transformers.AutoTokenizer.from_pretrained(name).mask_token_id)
    labels = ids.masked_fill(~hidden, -100)
    return model, lambda rows: model(inputs[rows], labels=labels[rows]).loss, len(ids)


def classifier() -> tuple[nn.Module, Loss, int]:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    ids, ratings = _tokens(name)
    return model, lambda rows: model(ids[rows], labels=(ratings[rows] > 0).long()).loss, len(ids)


MODELS = {
    "distilgpt2": language_model,
    "DistilBERT, masked words": masked_language_model,
    "DistilBERT, tuned on SST-2": classifier,
}


def changes(name: str, particles: int, seed: int) -> Tensor:
    """Of the held-out loss after each step, in % of the first."""
    model, loss, count = MODELS[name]()
    torch.manual_seed(seed)
    test, train = torch.randperm(count).tensor_split([HELD_OUT])
    optimizer, held_out = SCBO(model.parameters(), particles, seed=seed), torch.no_grad()(loss)
    losses = [held_out(test)]
    for rows in train[: STEPS * BATCH].view(STEPS, BATCH):
        optimizer.step(lambda rows=rows: loss(rows))
        losses.append(held_out(test))
    return 100 * (torch.stack(losses[1:]) / losses[0] - 1)


def run() -> str:
    rows = []
    for name in MODELS:
        for particles in (8, 100):
            change = changes(name, particles, seed=0)
            rows.append([name, particles, f"{change.max():+.2f}%", f"{change[-1]:+.2f}%"])
            print(*rows[-1], flush=True)
    return table(["model", "particles", "highest", "after 20 steps"], rows)


if __name__ == "__main__":
    main("first-steps", run, __doc__)
