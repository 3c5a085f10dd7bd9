import pytest

from jaxsep.native import library


@pytest.fixture
def kernels():
    """Skips without a compiler. With one, the kernels must build."""
    if library._compiler() is None:
        pytest.skip("needs a C++ compiler, and JAXSEP_NATIVE not off")
    assert library.available()


@pytest.fixture(params=["native", "xla"])
def path(request, monkeypatch):
    """Runs a test through the kernels, and again as on a machine that has none."""
    if request.param == "native":
        request.getfixturevalue("kernels")
    else:
        monkeypatch.setattr(library, "identity", lambda: None)
    return request.param
