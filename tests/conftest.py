import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Set before JAX is imported: tests use the CPU, and reach no model hub.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["HF_HUB_OFFLINE"] = "1"
# The tests' programs are tiny, so nearly all their time is compiling. This halves it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

# The CPU kernels take seconds to compile, so all processes and runs of the tests share them.
os.environ.setdefault(
    "JAXSEP_KERNEL_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/kernels")
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["JAXSEP_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def log_reaches_caplog():
    """A command run in this process takes the package's log for itself."""
    logging.getLogger("jaxsep").propagate = True
