"""A write is all or nothing, and harms only an earlier result."""

import errno
import itertools
import os
import shutil

import pytest
from worked_example import contents, example_record

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.store import check_destination, read_record, write_record

STATIC, ADAPTIVE = example_record("static"), example_record("adaptive")
OTHER_ADAPTIVE = example_record("adaptive", scenario_plans=False, alpha=0.5)
OURS = {"summary.json", "design.csv", "flows.csv", "operations.csv", "outcomes.csv", "iterations.csv", "accounts.csv"}
DISK_CALLS = ("replace", "rename", "unlink", "rmdir", "mkdir", "fsync")


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def visible(folder):
    return {name: data for name, data in files(folder).items() if not name.startswith(".")}


class Killed(BaseException):
    pass


def write_until(steps, error, record, folder):
    """Let `steps` changes reach the disk. Every later one fails, so no clean-up runs, as after a kill."""
    count = itertools.count()

    def failing(call):
        def guarded(*args, **kwargs):
            if next(count) >= steps:
                raise error
            return call(*args, **kwargs)

        return guarded

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)  # slow, and only a power cut would show its effect
        for name in DISK_CALLS:
            patch.setattr(os, name, failing(getattr(os, name)))
        try:
            write_record(record, folder)
        except type(error):
            return False
    return True


@pytest.mark.parametrize(("old", "new"), [(STATIC, ADAPTIVE), (ADAPTIVE, STATIC), (ADAPTIVE, OTHER_ADAPTIVE)])
def test_a_kill_at_any_step_leaves_one_whole_result(old, new, tmp_path):
    for name, record in (("old", old), ("new", new)):
        write_record(record, tmp_path / name)
    whole = [contents(read_record(tmp_path / name)) for name in ("old", "new")]
    found = []
    for steps in itertools.count():
        folder = shutil.copytree(tmp_path / "old", tmp_path / str(steps))
        finished = write_until(steps, Killed(), new, folder)
        found.append(whole.index(contents(read_record(folder))))
        if (folder / "summary.json").exists():  # what a script would take for a result
            assert visible(folder) == files(tmp_path / ("old", "new")[found[-1]])
        assert write_until(1000, Killed(), STATIC, folder)
        assert {path.name for path in folder.iterdir()} == OURS
        if finished:
            break
    assert found == sorted(found)
    assert (found[0], found[-1]) == (0, 1)


@pytest.mark.parametrize("room", [0, 300, 1500])
def test_a_full_disk_leaves_the_earlier_result(room, tmp_path):
    resource = pytest.importorskip("resource")
    write_record(STATIC, tmp_path)
    before, limits = files(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            write_record(ADAPTIVE, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files(tmp_path) == before


def test_stale_files_go_and_the_users_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    identity = tmp_path.stat().st_ino
    write_record(ADAPTIVE, ".")
    theirs = {"job.log", ".lock", "scenario_plans/notes.txt"}
    for name in theirs:
        (tmp_path / name).write_text("mine")
    write_record(STATIC, ".")
    assert set(files(tmp_path)) == OURS | theirs
    assert tmp_path.stat().st_ino == identity


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", [*sorted(OURS), "scenario_plans", "scenario_plans/plans.parquet"])
def test_a_users_file_with_one_of_our_names_is_never_replaced(name, earlier, tmp_path):
    if earlier:
        write_record(STATIC, tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"format": 1}')
    before = files(tmp_path)
    with pytest.raises(InstanceError, match=f"{name}: A result would replace"):
        write_record(ADAPTIVE, tmp_path)
    assert files(tmp_path) == before


def test_an_instance_folder_is_refused_by_any_path(tmp_path):
    instance = tmp_path / "instance"
    instance.mkdir()
    (tmp_path / "link").symlink_to(instance)
    for folder in (instance, tmp_path / "link", instance / "none" / ".."):
        with pytest.raises(InstanceError, match="holds an instance"):
            check_destination(folder, instance)
    (instance / "sites.csv").touch()
    (instance / "demand.parquet").touch()
    with pytest.raises(InstanceError, match="holds an instance"):
        write_record(STATIC, instance)
    check_destination(instance / "plan", instance)
    assert len(list(instance.iterdir())) == 2


@pytest.mark.parametrize("folder", ["network.xlsx", "network.xlsx/plan"])
def test_a_file_is_no_destination(folder, tmp_path):
    (tmp_path / "network.xlsx").touch()
    check_destination(tmp_path, tmp_path / "network.xlsx")
    with pytest.raises(InstanceError, match=r"network\.xlsx is not a folder"):
        check_destination(tmp_path / folder, None)
