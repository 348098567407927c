import pytest

from clscn_decomp._engine.benders import search


@pytest.fixture
def without_the_mip(monkeypatch):
    """Benders hands a small problem to the MIP solver when it is slow, which would hide faults of its own."""
    monkeypatch.setattr(search, "_LARGEST_MIP", 0)
