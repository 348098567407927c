"""Store what a release writes, for the tests beside this file. Run it with a Python that has that release:

    PYTHONPATH=tests /path/to/release/bin/python tests/released/record.py

It writes a folder named after the version. Never write an earlier release's folder anew with later code.
"""

import json
import re
import signal
import subprocess
import time
from itertools import product
from pathlib import Path

import released_runs as runs

import clscn_decomp as clscn
from support.cases import exact_case


def interrupt(policy, method, folder):
    """Solve a case whose optimum is known, and send USR1 once its checkpoint has a plan and a bound."""
    arguments = [*exact_case("tiny02", policy).arguments, "--method", method, "--gap", 0, "--checkpoint-every", 0.01]
    manifest = folder / "checkpoint" / "checkpoint.json"
    with subprocess.Popen([*runs.COMMAND, "solve", *map(str, arguments), "--out", folder]) as process:
        while process.poll() is None:
            content = runs.read_json(manifest)["content"] if manifest.exists() else {}
            if content.get("plan") and content.get("bound") and (content.get("search") or method == "monolithic"):
                process.send_signal(signal.SIGUSR1)
                break
            time.sleep(0.002)
    assert (process.returncode, clscn.read_result(folder).status) == (75, "interrupted"), "it ended too soon"


def record(folder):
    (folder / "instances").mkdir(parents=True)
    for policy, method in product(runs.POLICIES, runs.METHODS):
        interrupt(policy, method, folder / f"interrupted-{policy}-{method}")
    runs.prepare(folder)
    for name in runs.FORMS:
        runs.run(f"convert extended instances/{name} --format {name.replace('-', '.')}", folder)
    runs.run("convert extended instances/workbook.xlsx", folder)
    runs.run("init instances/template.xlsx", folder)
    runs.run("generate paper instances/generated --scenarios 2", folder)
    for name in runs.RUNS:
        runs.perform(name, folder)

    stored = [(path.name, clscn.read_instance(path)) for path in sorted((folder / "instances").iterdir())]
    commands = re.findall(r"^  (\w+)", runs.run("--help", folder).partition("Commands:")[2], re.MULTILINE)
    pins = {
        "python": runs.python_names(),
        "flags": {command: runs.flags_of(command) for command in ["", *commands]},
        "fingerprints": {name: runs.fingerprint(instance) for name, instance in [*stored, *runs.varied_instances()]},
    }
    (folder / "names.json").write_text(json.dumps(pins, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(__file__).resolve().parent / clscn.__version__)
