import os
import signal

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before numpy loads: its idle threads would slow other tests and ranks
if signal.getsignal(signal.SIGQUIT) == signal.SIG_IGN:  # as in a shell's background job; commands would inherit that
    signal.signal(signal.SIGQUIT, lambda *_: None)
pytest.register_assert_rewrite("support")


@pytest.fixture
def write_instance(tmp_path):
    """Gives a function that writes tables, each a dict of columns, as an instance folder."""
    from support.tables import write_tables

    def write(tables, name="instance"):
        folder = tmp_path / name
        folder.mkdir()
        write_tables(tables, folder)
        return folder

    return write


@pytest.fixture
def out(tmp_path):
    return tmp_path / "plan"


@pytest.fixture(scope="session")
def hard(tmp_path_factory):
    """An instance that soon has a plan, and that no test has the time to solve with --gap 0."""
    from support.commands import clscn

    folder = tmp_path_factory.mktemp("a hard instance")
    clscn("generate", "paper", folder, "--scenarios", 1000)
    return folder


@pytest.fixture
def strategy(monkeypatch):
    """Gives a function that changes the strategy of this test's later solves. It takes what `changed` takes."""
    from clscn_decomp._engine.benders import search
    from support.strategies import changed

    def change(**changes):
        chosen = search.strategy_for
        monkeypatch.setattr(search, "strategy_for", lambda program: changed(chosen(program), program, **changes))

    return change


@pytest.fixture
def without_the_mip(strategy):
    """Benders hands a small problem to the MIP solver when it is slow, which would hide faults of its own."""
    strategy(off=["extensive form"])
