"""Tune a pretrained MiniLM on F1, to find the docstrings of Python's `email` package.

It needs `pip install transformers peft`, and downloads the model.
"""

import ast
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import peft
import torch
import transformers
from torch import Tensor
from tqdm import trange

from torch_scbo import BlackBoxLoss

MODEL, STEPS = "sentence-transformers/all-MiniLM-L6-v2", 100
PACKAGES = ["email", "asyncio", "http", "importlib", "logging", "unittest", "urllib", "xml"]

texts, labels = [], []
for package in PACKAGES:
    for file in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.FunctionDef) and (text := ast.get_docstring(node)):
                texts.append(text)
                labels.append(package == "email")

torch.manual_seed(0)
tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
x = tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt")
y = torch.tensor(labels)
test, train = torch.randperm(len(y)).tensor_split([len(y) // 4])
model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=1)
model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", layers_to_transform=[4, 5]))


def scores(rows: Tensor) -> Tensor:
    return model(x.input_ids[rows], x.attention_mask[rows]).logits[:, 0]


def f1(scores: Tensor, y: Tensor) -> Tensor:
    found = scores > 0
    return 2 * (found & y).sum() / (found.sum() + y.sum()).clamp(min=1)


criterion = BlackBoxLoss(f1, maximize=True)
optimizer = torch.optim.Adam(model.parameters(), 3e-3)
for _ in trange(STEPS):
    rows = train[torch.randperm(len(train))[:64]]
    optimizer.zero_grad()
    criterion(scores(rows), y[rows]).backward()
    optimizer.step()

with torch.no_grad():
    found = scores(test)
print(f"{y.float().mean():.0%} are from email; test F1 {f1(found, y[test]):.2f}")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.hist([found[~y[test]], found[y[test]]], 30, label=["other packages", "email"])
axes.set(title="Held-out docstrings", xlabel="score; above 0 means email", ylabel="count")
axes.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/tune_on_f1.png", dpi=90)
