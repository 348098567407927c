"""`clscn slurm`: the job scripts, for those who have no clone."""

import filecmp
import shutil
from pathlib import Path

import click

import clscn_decomp
from clscn_decomp._base.files import check_replaceable, replacing_files
from clscn_decomp._cli.terminal import say


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="slurm")
def command(folder: Path) -> None:
    """Copy the SLURM job scripts into FOLDER, or else into slurm.

    The first lines of each script say how to submit it. A script that you have changed is not replaced.
    """
    package = Path(clscn_decomp.__file__).parent
    # A wheel carries a copy of the repository's folder inside the package.
    source = package / "_slurm" if (package / "_slurm").is_dir() else package.parent / "slurm"
    names = sorted(script.name for script in source.iterdir() if script.is_file())
    check_replaceable((folder / name for name in names), lambda file: filecmp.cmp(file, source / file.name, False))
    with replacing_files(folder) as draft:
        for name in names:
            copy = shutil.copyfile(source / name, draft / name)
            copy.chmod(copy.stat().st_mode | 0o111)
    say(f"Wrote {', '.join(names)} to {folder}")
