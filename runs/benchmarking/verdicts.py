"""Takes a row through its runs, and judges it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median

from .bench import Bench, Measurement
from .processes import CORES
from .rows import OURS, RELEASE, Case, Row, Target

MET, NOT_SHOWN, MISSED = VERDICTS = ("met", "not shown", "missed")  # from best to worst
TARGETS_HEADER = ("row", "case", "ours, s: median, worst", "first plan, s", "peak, GB", "verdict", "result")
RELEASE_HEADER = ("row", "case", "seed", "ranks", "ours", "the release", "at most 10% or 0.5 s slower")


@dataclass(frozen=True)
class Judge:
    bench: Bench
    seeds: Sequence[int]
    opponents: Sequence[str]
    repeats: int
    cap: float  # seconds for a run of ours
    longest: float  # seconds for an opponent's

    def targets(self, row: Row) -> list[str]:
        """The row's line under TARGETS_HEADER."""
        if not row.cases:
            return [str(row.number), "", "", "", "", NOT_SHOWN, "name the folder of its cases with --outside"]
        cases = [max(row.cases, key=lambda case: self._alone(case, 0).seconds)] if row.slowest else row.cases
        ours = {
            (case, seed): self._repeated(case, seed, OURS, row.limit or self.cap, row.ranks)
            for case in cases
            for seed in self._seeds(case)
        }
        findings = [
            self._versus(target, opponent, row, ours)
            for target in row.targets
            for opponent in dict.fromkeys([OURS, *self.opponents])
            if opponent.startswith(target.opponent)
        ]
        if any(not any(name.startswith(one.opponent) for name in [OURS, *self.opponents]) for one in row.targets):
            findings.append((NOT_SHOWN, "an opponent was left out"))
        for (case, seed), found in ours.items():
            name = case.instance if case.folder else f"seed {seed}"
            if found.sound and not row.targets:
                findings.append((MET, f"{name}: bound {found.bound}, plan {found.objective}, published {case.known}"))
            elif not found.reached:
                findings.append((NOT_SHOWN if found.status == "not_run" else MISSED, f"ours on {name}: {found}"))
        peak = max((peak for found in ours.values() for peak in found.peak_bytes), default=0) / 1e9
        if row.gigabytes and peak >= row.gigabytes:
            findings.append((MISSED, f"over {row.gigabytes} GB"))
        name = str(cases[0]) if len(cases) == 1 else f"{len(cases)} cases from {cases[0].instance}"
        name += f", {row.ranks} ranks" * (row.ranks > 1) + " (emulated)" * (row.ranks > CORES)
        times = [found.seconds for found in ours.values() if found.sound]
        plans = [math.inf if found.first_plan is None else found.first_plan for found in ours.values() if found.sound]
        verdict = max((verdict for verdict, _ in findings), key=VERDICTS.index)
        result = "; ".join(text for _, text in findings)
        return [str(row.number), name, _spread(times), _spread(plans), f"{peak:.2f}", verdict, result]

    def against_release(self, row: Row) -> list[list[str]]:
        """Lines under RELEASE_HEADER. Runs alternate, so that a change in the machine's speed falls on both."""
        lines = []
        for case, ranks in ((case, ranks) for case in row.cases for ranks in sorted({1, row.ranks})):
            for seed in self._seeds(case):
                pairs = []
                for repeat in range(self.repeats):
                    pairs.append(
                        [self.bench.measure(case, seed, it, self.cap, ranks, repeat) for it in (OURS, RELEASE)]
                    )
                    if not any(found.reached for found in pairs[-1]) or not all(found.sound for found in pairs[-1]):
                        break
                ours, theirs = map(_middle, zip(*pairs, strict=True))
                verdict = NOT_SHOWN
                if ours.sound and theirs.sound and (ours.reached or theirs.reached):
                    allowed = max(1.1 * theirs.seconds, theirs.seconds + 0.5) if theirs.reached else math.inf
                    verdict = MET if ours.reached and ours.seconds <= allowed else MISSED
                lines.append([str(cell) for cell in (row.number, case, seed, ranks, ours, theirs, verdict)])
        return lines

    def _seeds(self, case: Case) -> Sequence[int]:
        return [0] if case.folder else self.seeds

    def _alone(self, case: Case, seed: int) -> Measurement:
        return self._repeated(case, seed, OURS, self.cap)

    def _repeated(self, case: Case, seed: int, solver: str, limit: float, ranks: int = 1) -> Measurement:
        runs = [self.bench.measure(case, seed, solver, limit, ranks)]
        while len(runs) < self.repeats and runs[-1].reached:
            runs.append(self.bench.measure(case, seed, solver, limit, ranks, len(runs)))
        return _middle(runs)

    def _versus(
        self, target: Target, opponent: str, row: Row, ours: dict[tuple[Case, int], Measurement]
    ) -> tuple[str, str]:
        """A ratio is the opponent's time over ours. Where the opponent was stopped, it is a lower bound."""
        ratios: list[tuple[float, Measurement]] = []
        unknown = []
        for (case, seed), found in ours.items():
            if not found.reached or target.only not in ("", case.instance):
                continue
            seconds = max(found.seconds - target.slack, 1e-3)
            # In a mean, the cases that go well need room to make up for those that do not.
            limit = max(target.multiple * seconds * (4 if target.mean else 1), target.over, 0.1)
            if opponent == OURS:
                theirs = self._alone(target.on or case, seed)
            else:
                theirs = self._repeated(target.on or case, seed, opponent, min(limit, self.longest))
            if not theirs.sound:
                unknown.append(f"{opponent}: {theirs}")
            elif not (theirs.reached and theirs.seconds <= target.over):
                needed = theirs.seconds if theirs.reached else max(theirs.seconds, theirs.limit)
                ratios.append((needed / seconds, theirs))
                if not theirs.reached and opponent != OURS and not case.folder and needed >= limit:
                    break  # one seed is enough for an opponent that is stopped
        if unknown or not ratios:
            counted = bool(target.over) and not unknown and all(found.reached for found in ours.values())
            return (MET if counted else NOT_SHOWN), unknown[0] if unknown else f"{opponent}: no case to compare"
        figures, enough = [ratio for ratio, _ in ratios], target.multiple * (1 - 1e-9)
        least, nearest = min(ratios, key=lambda pair: pair[0])
        more = "" if all(theirs.reached for _, theirs in ratios) else "more than "
        if target.mean:
            mean = geometric_mean(figures)
            verdict = MET if mean >= enough else NOT_SHOWN if more else MISSED
            text = f"{more}{mean:.3g}× in the geometric mean of {len(figures)}"
        else:
            beaten = any(theirs.reached and ratio < enough for ratio, theirs in ratios)
            verdict = MET if least >= enough else MISSED if beaten else NOT_SHOWN
            text = f"{more}{median(figures):.3g}×, at worst {least:.3g}× ({nearest})"
        name = "one rank" if row.ranks > 1 else f"{opponent} on {target.on.instance}" if target.on else opponent
        slack = f", after {target.slack:g} s" if target.slack else ""
        return (
            verdict,
            f"{name}{f' on {target.only}' * bool(target.only)}, target {target.multiple:.3g}×{slack}: {text}",
        )


def _middle(runs: Sequence[Measurement]) -> Measurement:
    """The median run, in which one that fell short of the gap counts as slowest. A failure is never hidden."""
    ordered = sorted(runs, key=lambda found: (not found.reached, found.seconds))
    return next((found for found in runs if not found.sound), ordered[len(runs) // 2])


def _spread(seconds: Sequence[float]) -> str:
    return f"{median(seconds):.1f}, {max(seconds):.1f}".replace("inf", "none") if seconds else ""
