import pytest


@pytest.fixture(autouse=True)
def ample_time(monkeypatch):
    """So that a busy machine does not cut a diagnosis short."""
    monkeypatch.setattr("clscn_decomp._analysis.explain.diagnosis.SHORTEST_SECONDS", 300)
