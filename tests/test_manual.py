"""The README, the docs and the examples run as written."""

import doctest
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import lightning
import matplotlib
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_scbo
from examples.lightning_trainer import Regressor, fit
from tests.helpers import ROOT, assert_same, logged
from torch_scbo import functional
from torch_scbo.functional import l1_loss
from torch_scbo.tensorboard import SwarmLogger

PATTERNS = "*.md", "docs/*.md", "examples/*.md", "benchmarks/**/*.md"
PAGES = sorted(page for pattern in PATTERNS for page in ROOT.glob(pattern))
BLOCKS = {page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES}
TUTORIAL = BLOCKS.pop(ROOT / "docs" / "tutorial.md")  # whose blocks build on each other
NAMES = {page: str(page.relative_to(ROOT).with_suffix("")) for page in PAGES}
SNIPPETS = {f"{NAMES[page]}-{i}": code for page in BLOCKS for i, code in enumerate(BLOCKS[page])}
ENTRY_POINTS = {
    **{name: getattr(torch_scbo, name) for name in torch_scbo.__all__},
    **{name: getattr(functional, name) for name in functional.__all__ if "smooth_" not in name},
    "SwarmLogger": SwarmLogger,
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr", "127.0.0.1", "--master-port", str(probe.getsockname()[1])]
    return python("-m", "torch.distributed.run", "--nproc-per-node", "2", *address, script)


def numbers(text):
    return [float(number) for number in re.findall(r"(?<![\w/])\d+\.?\d*", text)]


def example(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return numbers(capsys.readouterr().out)


@pytest.mark.parametrize(
    "name", [n if n == "README-0" else pytest.param(n, marks=pytest.mark.slow) for n in SNIPPETS]
)
def test_snippet(name, capsys):
    if "init_process_group" in SNIPPETS[name]:
        Path("snippet.py").write_text(SNIPPETS[name])
        torchrun("snippet.py")
        assert torch.load("optimizer.pt")["steps"] == 10
    else:
        exec(SNIPPETS[name], {})
    if name == "README-0":
        assert numbers(capsys.readouterr().out)[0] < 0.1


@pytest.mark.slow
def test_the_tutorial(capsys):
    exec("\n".join(TUTORIAL), {})
    printed = capsys.readouterr().out
    assert numbers(printed)[0] < 0.08 and "spread 0.707" in printed
    assert "inputs in use: [0]" in printed and "the same weights: True" in printed


@pytest.mark.parametrize("page", PAGES, ids=NAMES.get)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_robust_regression(capsys):
    least_squares, l1, lp = example("robust_regression", capsys)
    assert max(l1, lp) < 0.6 * least_squares
    assert len(logged("runs/robust_regression/Lp")[0]["swarm/spread"]) == 300
    assert Path("runs/robust_regression/fits.png").exists()


def test_physical_constants(capsys):
    printed = example("physical_constants", capsys)
    assert printed[::2] == pytest.approx(printed[1::2], rel=0.1)
    assert Path("runs/physical_constants/fit.png").exists()


@pytest.mark.slow
def test_sparse_digits(capsys):
    accuracy, pruned, weights, pruned_accuracy = example("sparse_digits", capsys)
    assert min(accuracy, pruned_accuracy) > 90
    assert pruned > weights / 2


@pytest.mark.slow
def test_sign_network(capsys):
    assert example("sign_network", capsys)[0] > 85


@pytest.mark.slow
def test_spiking_network(capsys):
    assert example("spiking_network", capsys)[0] > 95


@pytest.mark.slow
def test_spiking_layer(capsys):
    assert example("spiking_layer", capsys)[0] > 95
    assert Path("runs/spiking_layer/spikes.png").exists()


@pytest.mark.slow
def test_simulator_between_nets(capsys):
    assert example("simulator_between_nets", capsys)[0] < 0.05
    assert Path("runs/simulator_between_nets/pendulums.png").exists()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_docstring_s_example(name):
    known, runner = {"torch": torch, **vars(functional), **ENTRY_POINTS}, doctest.DocTestRunner()
    for test in doctest.DocTestFinder(recurse=False).find(ENTRY_POINTS[name], globs=known):
        runner.run(test)
    assert runner.tries > runner.failures == 0


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    listed = re.findall(r"^::: torch_scbo\.(\S+)", text, re.M)
    modules = [path.stem for path in (ROOT / "torch_scbo").glob("[!_]*.py")]
    assert {*torch_scbo.__all__, *modules} <= set(listed)
    assert all(re.search(rf"`{name}\b", text) for name in [*ENTRY_POINTS, *modules])


@pytest.mark.slow
def test_acrobot(capsys):
    assert example("acrobot", capsys)[1] < 150  # ticks, where a random policy needs all 300
    assert Path("runs/acrobot/returns.png").exists()


@pytest.mark.slow
def test_sparse_recovery(capsys):
    zeros, annealed, _, exact = example("sparse_recovery", capsys)[:4]
    assert zeros >= 84 and annealed < 0.05 < exact
    assert {"swarm/mu", "swarm/spread"} <= set(logged("runs/sparse_recovery/mu_0.3")[0])


@pytest.mark.slow
def test_through_a_solver(capsys):
    straight_lines, net, truth = example("through_a_solver", capsys)
    assert truth <= net < truth + (straight_lines - truth) / 5


@pytest.mark.slow
def test_swarm_animation(capsys):
    assert example("swarm_animation", capsys) == pytest.approx([2.5, 2], abs=0.1)


@pytest.mark.slow
def test_distributed_simulator():
    assert numbers(torchrun(str(ROOT / "examples" / "distributed_simulator.py")))[0] < 0.15


def test_lightning_resumes_exactly():
    whole = fit(epochs=4)
    resumed = fit(epochs=4, checkpoint=fit(epochs=2).checkpoint_callback.best_model_path)
    assert_same(resumed.model.state_dict(), whole.model.state_dict())
    mu = logged(resumed.logger.log_dir)[0]["swarm/mu"]
    assert mu == pytest.approx({n: 0.1 * torch.e ** (-0.01 * (n - 1)) for n in (50, 60, 70, 80)})


def test_lightning_s_automatic_optimization_makes_the_same_steps():
    class Automatic(Regressor):
        def training_step(self, batch):
            return l1_loss(self.net(batch[0]), batch[1], mu=self.scbo.mu)

    def weights(model):
        x = torch.linspace(-3, 3, 16, dtype=torch.float64).unsqueeze(1)
        model.automatic_optimization = isinstance(model, Automatic)
        trainer = lightning.Trainer(max_epochs=2, devices=1, enable_checkpointing=False)
        trainer.fit(model, DataLoader(TensorDataset(x, x.sin()), 16))
        return model.state_dict()

    automatic, manual = Automatic().double(), Regressor().double()
    manual.load_state_dict(automatic.state_dict())
    torch.testing.assert_close(weights(automatic), weights(manual))


@pytest.mark.slow
def test_the_quick_form_of_the_paper_s_experiments():
    assert python("-m", "benchmarks.paper", "--quick").count("**f5** success") == 5
    assert len(list(Path("runs/paper").glob("*.png"))) == 5


def test_the_public_modules_are_attributes_of_the_package():
    names = [path.stem for path in (ROOT / "torch_scbo").glob("[!_]*.py")]
    printed = python("-c", f"import torch_scbo\nfor n in {names}: print(getattr(torch_scbo, n))")
    assert re.findall(r"module 'torch_scbo\.(\w+)", printed) == names
