import secrets

import pytest

from jaxsep.models.registry import ARCHITECTURES
from tests.bucket.emulator import emulated, flat_buckets_in_orbax
from tests.training.helpers import TOY


@pytest.fixture(scope="session")
def running_emulator():
    with emulated() as emulator:
        flat_buckets_in_orbax()
        yield emulator


@pytest.fixture(autouse=True)
def emulator(running_emulator, tmp_path, monkeypatch):
    """Afterwards, no other host was asked for, and no local folder was taken for a bucket."""
    emulator = running_emulator
    emulator.reset()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(ARCHITECTURES, "toy", TOY["toy"])
    yield emulator
    assert not emulator.strays
    assert not (tmp_path / "gs:").exists()


@pytest.fixture
def bucket(emulator):
    return emulator.make_bucket(f"bucket-{secrets.token_hex(4)}")
