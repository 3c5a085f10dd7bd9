from pathlib import Path

import pytest

from jaxsep.checkpoints.exported import save_model
from jaxsep.cli.main import main
from jaxsep.models import registry
from jaxsep.separation.files import batch
from jaxsep.separation.runner import Runner
from tests.separation.helpers import toy


@pytest.fixture
def passes(monkeypatch):
    """The mixtures of each pass of a model."""
    seen, one_pass = [], Runner.one_pass

    def watched(self, rows, width):
        seen.append(rows[:, 0])
        return one_pass(self, rows, width)

    monkeypatch.setattr(Runner, "one_pass", watched)
    return seen


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(registry.ARCHITECTURES, "toy", "tests.separation.helpers:Toy")
    save_model(Path("toy.safetensors"), toy(0.25))


@pytest.fixture
def separate(capsys, workplace):
    """Runs the command, checks its status, and returns its messages."""

    def run(*arguments, status=0, model="toy.safetensors", output="out"):
        found = main(["separate", *map(str, arguments), "--model", model, "-o", output])
        printed = capsys.readouterr()
        assert (found, printed.out) == (status, ""), printed.err
        return printed.err

    return run


@pytest.fixture
def no_loading(monkeypatch):
    monkeypatch.setattr(batch.Request, "engine", lambda _: pytest.fail("a model was loaded"))
