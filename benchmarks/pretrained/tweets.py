"""MiniLM with LoRA, and tweets whose sentiment people rated.

The tweets are from C. J. Hutto and E. Gilbert, "VADER: A Parsimonious Rule-based Model for
Sentiment Analysis of Social Media Text", ICWSM 2014, in the source package of `vaderSentiment`.
"""

import functools
import subprocess
import sys
import tarfile
from pathlib import Path

import peft
import torch
import transformers
from torch import Tensor, nn

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_PACKAGE, _FOLDER = "vaderSentiment-3.3.2", Path("runs/data")
_LENGTH, _TUNED_LAYERS = 32, 2


def rated() -> tuple[list[str], Tensor]:
    """The tweets, and their mean ratings from −4 to 4."""
    if not (source := _FOLDER / f"{_PACKAGE}.tar.gz").exists():
        wanted = ["--no-deps", "--no-binary", "vaderSentiment", _PACKAGE.replace("-", "==")]
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-qd", _FOLDER, *wanted], check=True
        )
    with tarfile.open(source) as package:
        inner = package.extractfile(f"{_PACKAGE}/additional_resources/hutto_ICWSM_2014.tar.gz")
        with tarfile.open(fileobj=inner) as resources:
            name = next(n for n in resources.getnames() if n.endswith("/tweets_GroundTruth.txt"))
            text = resources.extractfile(name).read().decode(errors="replace")
    rows = [line.split("\t", 2) for line in text.strip().split("\n")]
    return [row[2].strip() for row in rows], torch.tensor([float(row[1]) for row in rows])


@functools.cache
def tokens() -> tuple[Tensor, Tensor, Tensor]:
    """The tokens, masks and ratings of the tweets that are clearly positive or negative."""
    texts, ratings = rated()
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    encoded = tokenizer(
        texts, padding=True, truncation=True, max_length=_LENGTH, return_tensors="pt"
    )
    clear = ratings.abs() >= 1
    return encoded.input_ids[clear], encoded.attention_mask[clear], ratings[clear]


def classifier() -> nn.Module:
    """With a fresh head, and LoRA of rank 8 in the last two layers. Dropout is off."""
    transformers.logging.set_verbosity_error()
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=2)
    depth = model.config.num_hidden_layers
    layers = list(range(depth - _TUNED_LAYERS, depth))
    config = peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, layers_to_transform=layers)
    return peft.get_peft_model(model, config).eval()


@functools.cache
@torch.no_grad()
def trunk_outputs() -> Tensor:
    """What the frozen layers make of each tweet. No method needs to compute it twice."""
    model, (ids, masks, _) = classifier(), tokens()
    batches = zip(ids.split(64), masks.split(64), strict=True)
    states = (model(i, m, output_hidden_states=True).hidden_states for i, m in batches)
    return torch.cat([each[-1 - _TUNED_LAYERS] for each in states])


class Top(nn.Module):
    """The rest of the classifier, on the tweets of some rows."""

    def __init__(self) -> None:
        super().__init__()
        model = classifier().base_model.model
        self.layers = model.bert.encoder.layer[-_TUNED_LAYERS:]
        self.pooler, self.head = model.bert.pooler, model.classifier

    def forward(self, rows: Tensor) -> Tensor:
        hidden, mask = trunk_outputs()[rows], tokens()[1][rows, None, None].bool()
        for layer in self.layers:
            hidden = layer(hidden, mask)
        return self.head(self.pooler(hidden))
