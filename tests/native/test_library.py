"""Building the kernels, and doing without them."""

import logging
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from jaxsep.native import library
from tests.helpers import ROOT

identity = library.identity.__wrapped__


def test_no_compiler_is_no_error(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    assert identity() is None
    assert not caplog.records


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("CXX", "/no/such/compiler", "/no/such/compiler"), ("JAXSEP_NATIVE", "abacus", "abacus")],
)
def test_a_failed_build_is_one_warning_with_its_cause(monkeypatch, caplog, name, value, cause):
    monkeypatch.setenv(name, value)
    assert identity() is None
    (record,) = caplog.records
    assert record.levelno == logging.WARNING
    assert cause in record.getMessage() and "\n" not in record.getMessage()


@pytest.mark.slow
@pytest.mark.usefixtures("kernels")
def test_a_damaged_library_is_built_again_and_then_kept(tmp_path):
    damaged = tmp_path / f"{library.identity()}.so"
    damaged.write_text("half a download")
    code = "from jaxsep.native import library; assert library.available()"
    environment = os.environ | {"JAXSEP_KERNEL_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    built = damaged.stat()
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert list(tmp_path.iterdir()) == [damaged]
    assert built.st_size > 10_000 and damaged.stat().st_mtime_ns == built.st_mtime_ns


@pytest.mark.slow
@pytest.mark.usefixtures("kernels")
@pytest.mark.skipif(platform.machine() != "x86_64" or sys.platform != "linux", reason="x86 Linux")
@pytest.mark.parametrize(
    ("cpu", "needs"),
    [
        ("x86-64", "sse2"),
        ("haswell", "avx2"),
        ("skylake-avx512", "avx512bw"),
        ("cooperlake", "amx_tile"),  # Without AMX, these are the CPU's own kernels.
    ],
)
def test_the_kernels_for_older_cpus_pass_too(cpu, needs):
    if needs not in Path("/proc/cpuinfo").read_text().split():
        pytest.skip(f"needs {needs}")
    tests = ["tests/native/test_kernels.py", "-k", "not xla and not narrow and not exported"]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *tests],
        env=os.environ | {"JAXSEP_NATIVE": cpu},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-3000:]
