#!/usr/bin/env python3
"""Writes OUT/grid.csv, with a row for each point of a grid.  gather.py OUT POINT...

A point is the name of its folder, such as alpha-0.9_beta-0.8. The exit code is 1 if any has no result.
"""

import csv
import json
import sys
from pathlib import Path
from typing import Any

FIGURES = ("status", "objective", "bound", "gap", "seconds")
COLUMNS = ("alpha", "beta", *FIGURES, "demand_service", "returns_service", "open_sites", "exit_code", "folder")
WROTE_A_RESULT = ("0", "3", "4", "75", "129", "130", "131", "143")


def row_of(out: Path, point: str) -> dict[str, Any]:
    alpha, beta = point.removeprefix("alpha-").split("_beta-")
    code = text_of(out / f"{point}.exit")
    row: dict[str, Any] = {"alpha": alpha, "beta": beta, "status": "failed", "exit_code": code, "folder": point}
    if code not in WROTE_A_RESULT or not (text := text_of(out / point / "summary.json")):
        return row
    summary = json.loads(text)
    row |= {name: summary[name] for name in FIGURES}
    if service := summary["service"]:
        row |= {"demand_service": service["demand"], "returns_service": service["returns"]}
        row |= {"open_sites": len(summary["open"])}
    return row


def text_of(path: Path) -> str:
    return path.read_text(encoding="utf-8").strip() if path.exists() else ""


def main(out: Path, points: list[str]) -> int:
    rows = [row_of(out, point) for point in points]
    draft = out / ".grid.csv.draft"
    with draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(out / "grid.csv")
    failed = [row["folder"] for row in rows if row["status"] == "failed"]
    sys.stdout.write(f"Wrote {out / 'grid.csv'}: {len(rows) - len(failed)} of {len(rows)} points have a result.\n")
    sys.stderr.writelines(f"{point} has none: see the solve-*.log files in {out}.\n" for point in failed)
    return 1 if failed else 0


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
