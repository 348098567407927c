"""A study: solve every case, and run each case's design in each other case.

The work goes in rounds. A round gives each unfinished case a turn, which starts from the designs of all cases so far.
Then it prices the designs in the other cases, and a case takes over any plan that beats its own. Under a time limit
the rounds go on until all is finished or the time is up.
"""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import msgspec

from clscn_decomp._analysis.certify import check_solvable
from clscn_decomp._analysis.pipeline import Kept, WarmStart, prepare_solve
from clscn_decomp._analysis.runner import INSTANT, OnProgress, Runner
from clscn_decomp._analysis.service.holdout import Holdout
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import FINAL, Status
from clscn_decomp._base.wording import money
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.input.cases import BASE, faults_in
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store import study_files as files
from clscn_decomp._files.store.study_files import NOT_RUN, OTHER_BRANCHES, CaseRow, Regret, StudyTables
from clscn_decomp._files.store.subject import Subject, subject_of
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._network.results.record import Record, Summary, code_sha256, design_sha256, made_by_this_code
from clscn_decomp._network.results.tables import stated_choices
from clscn_decomp._network.results.warm_start import warm_start_from
from clscn_decomp._runtime.cancellation import Stopped

from .design import OtherBranchesError, with_design
from .solves import Job, Solved, bound_of, solve_in_turns

_SOLVING_SHARE = 0.75  # of the time that is left at the start of a round; the rest is for pricing its new designs
_UNFINISHED = NOT_RUN, Status.TIME_LIMIT
_ROUNDING = 1e-9  # a plan that is cheaper by less than this share does not beat another


class _Price(NamedTuple):
    """What is known of one design in one case."""

    status: str = NOT_RUN
    objective: float | None = None
    bound: float | None = None
    seconds: float = 0.0


class WhatIfs:
    def __init__(
        self,
        runner: Runner,
        cases: Sequence[str],
        request: Callable[[str, OnProgress], tuple[Problem, Options]],
        *,
        holdout: float,
        folder: Path | None,
        checkpoint_every: float,
    ) -> None:
        """`request` assembles a case anew at each call, so that only one is in memory at a time.

        Every case is checked here, before the first is solved. Raises InstanceError.
        """
        self._runner, self._cases, self._folder = runner, cases, folder
        self._holdout, self._checkpoint_every = holdout, checkpoint_every
        self._options: dict[str, Options] = {}
        self._subjects: dict[str, Subject] = {}
        for case in cases:
            problem, options = request(case, runner.tell)
            with faults_in(case):
                parts = Holdout.of(problem, holdout, options.seed)
                check_solvable(parts.solved, options)
            self._options[case] = options
            self._subjects[case] = subject_of(fingerprint(problem), options, parts.fraction, **stated_choices(problem))
        if len(cases) == 1:
            runner.tell(Fault("The instance has no cases, so only base is solved.", "Add a table named cases."))
        self._problem = lru_cache(1)(lambda case: request(case, lambda _: None)[0])
        self._time_limit = self._options[BASE].time_limit
        self._clock = runner.clock(self._time_limit)
        self.results: dict[str, Kept] = {}
        self._records: dict[str, Record] = {}  # each with its summary and its design alone
        self._prices: dict[str, _Price] = {}  # by the key of a design and a case
        self._better: dict[str, Plan] = {}  # by case: a plan of another case's design that it has yet to take over
        self._waiting = list(cases)  # the cases that another turn could improve
        self._had_turn: set[str] = set()
        self._shortest_turn = 0.0
        self._resume = False
        self._first_start: Record | None = None

    @property
    def summaries(self) -> dict[str, Summary]:
        return {case: self._records[case].summary for case in self._cases if case in self._records}

    def run(self, start: Record | None, *, resume: bool) -> None:
        """`start` is the user's warm start. A signal ends the study with what is known."""
        self._resume, self._first_start = resume, start
        stored = files.read_study(self._folder) if self._folder else None
        if resume:
            self._take_up(stored.regret if stored else [])
        with suppress(Stopped):
            while True:
                self._solve_cases()
                self._cross_designs()
                prices = (self._price(*pair) for pair in self._unpriced().values())
                unfinished = self._waiting or any(price.status in _UNFINISHED for price in prices)
                if not (unfinished and 0 < self._clock.left < math.inf):
                    break
        self._save()

    def tables(self) -> StudyTables:
        regret, summaries = [], self.summaries
        for owner, case in self._pairs():
            price, best = self._price(owner, case), summaries[case]
            least = _less(price.bound, best.objective)
            if least is not None and "design" not in best.options:  # no design is better than the best
                least = max(least, 0.0)
            found, most = _less(price.objective, best.objective), _less(price.objective, best.bound)
            key = self._key(owner, case)
            regret.append(Regret(owner, case, price.status, price.objective, found, price.bound, least, most, key))
        return StudyTables([CaseRow(case, files.file_name(case), summaries.get(case)) for case in self._cases], regret)

    def _take_up(self, regret: list[Regret]) -> None:
        self._prices = {row.key: _Price(row.status, row.objective, row.bound) for row in regret}
        for case in self._cases:
            if record := self._stored(case):
                self._keep(case, record, written=True)

    def _place(self, case: str) -> Path | None:
        return self._folder and self._folder / files.file_name(case)

    def _stored(self, case: str) -> Record | None:
        """The result in the case's folder, if this code has made it for this very problem."""
        with suppress(InstanceError):
            if place := self._place(case):
                record = read_record(place)
                differences = Subject.of_result(record.summary).differences(self._subjects[case])
                return record if made_by_this_code(record.summary) and not differences else None
        return None

    def _keep(self, case: str, record: Record, *, written: bool) -> None:
        self.results[case] = Kept(record.summary, (written and self._place(case)) or record)
        self._records[case] = Record(record.summary, {"design": record.tables["design"]})

    def _spent(self, case: str) -> float:
        return self._records[case].summary.seconds if case in self._records else 0.0

    def _solve_cases(self) -> None:
        """The cases that have had the least time go first, so that a resumed study gets to each of them in turn."""
        clock, summaries = self._clock.part(_SOLVING_SHARE if len(self._cases) > 1 else 1.0), self.summaries
        finished = [case for case in self._waiting if case in summaries and summaries[case].status in FINAL]
        queue = finished + sorted((case for case in self._waiting if case not in finished), key=self._spent)
        for position, case in enumerate(queue):
            if not self._shares_the_clock(case):
                self._solve(case, self._options[case].time_limit)
            elif clock.left:
                # Each turn rebuilds the model, so a case gets at least as long again as it has had so far.
                shortest = max(self._spent(case), self._shortest_turn)
                self._solve(case, clock.turn(1 / (len(queue) - position), shortest))

    def _shares_the_clock(self, case: str) -> bool:
        return self._clock.left < math.inf and self._options[case].time_limit == self._time_limit

    def _solve(self, case: str, seconds: float | None, plan: Plan | None = None) -> None:
        """One turn. The seconds in the case's summary count all its turns."""
        runner, problem, place, spent = self._runner, self._problem(case), self._place(case), self._spent(case)
        options = self._options[case].changed(time_limit=seconds and spent + seconds)
        again, known = case in self._had_turn, self._records.get(case)
        bound = bound_of(known.summary) if known and again else -math.inf
        runner.tell(f"Case {self._cases.index(case) + 1} of {len(self._cases)}: {case}")
        with prepare_solve(
            runner,
            problem,
            options,
            place,
            checkpoint_every=self._checkpoint_every,
            holdout=self._holdout,
            resume=self._resume or again,
            warm_start=self._first_start if case == BASE and not again else None,
            start=WarmStart(plan, bound, designs=self._starts(case)),
        ) as prepared:
            stored = plan is None and prepared.finished() and self._stored(case)
            record, written = (stored, True) if stored else prepared.run_and_store(time.monotonic() - spent)
        self._had_turn.add(case)
        timed_out = record.summary.status is Status.TIME_LIMIT
        if timed_out and record.summary.objective is None:  # the other cases would find no plan in that time either
            self._shortest_turn = max(self._shortest_turn, 2 * (seconds or 0))
        if case in self._waiting and not (timed_out and self._shares_the_clock(case)):
            self._waiting.remove(case)
        if not written and (stored := self._stored(case)):  # the folder has kept an earlier plan
            record, written = stored, True
        elif not written and place and case not in self._waiting:
            runner.tell(Fault(f"The case {case} has no plan, so its folder keeps an earlier one.", table=str(place)))
        if written or not known or _cost(record.summary) <= _cost(known.summary):
            self._keep(case, record, written=written)
        self._save()
        if runner.interrupted():
            runner.stopped()

    def _starts(self, case: str) -> list[Bools]:
        """The designs so far, matched to this case, and the most promising first."""
        options = self._options[case]
        if options.method == "monolithic":
            return []
        prices = {owner: self._price(owner, case) for owner in self._owners()}
        # A design whose price is final has lost to the case's, or the case would have taken it over.
        hopeful = [owner for owner, price in prices.items() if price.status not in FINAL or self._is_same(owner, case)]
        records = [self._records[owner] for owner in sorted(hopeful, key=lambda owner: _cost(prices[owner]))]
        problem = self._problem(case)
        matched = (warm_start_from(record, problem.network, options, problem.branches) for record in records)
        designs = [design for start in matched for design in start.designs]
        return list({design.tobytes(): design for design in designs}.values())

    def _cross_designs(self) -> None:
        """Price the designs in the other cases, until no case has a better plan left to take over."""
        tried: set[str] = set()
        while pairs := {key: pair for key, pair in self._unpriced().items() if key not in tried}:
            tried |= set(pairs)
            solve_in_turns(self._runner, self._clock, pairs.values(), self._pricing, self._take_price)
            while self._better:
                case, plan = self._better.popitem()
                self._runner.tell(f"The case {case} takes over a design that beats its own")
                self._solve(case, INSTANT if self._shares_the_clock(case) else self._options[case].time_limit, plan)

    def _unpriced(self) -> dict[str, tuple[str, str]]:
        """By key, case by case: the designs to price, and those that beat a case and so are needed as plans.

        A price that ran out of time is taken up again only once the cases are finished, since their designs may change.
        """
        wanted = (NOT_RUN,) if self._waiting else _UNFINISHED
        return {
            self._key(owner, case): (owner, case)
            for owner, case in sorted(self._pairs(), key=lambda pair: self._cases.index(pair[1]))
            if not self._is_same(owner, case)
            and ((price := self._price(owner, case)).status in wanted or _cost(price) < self._to_beat(case))
        }

    def _pricing(self, pair: tuple[str, str]) -> Job | None:
        (owner, case), key = pair, self._key(*pair)
        options = self._options[case]
        problem = Holdout.of(self._problem(case), self._holdout, options.seed).solved
        try:
            given = with_design(problem, self._records[owner], "another case")
        except InstanceError as error:  # the design has a site, a technology, a period or paths that this case lacks
            self._prices[key] = _Price(OTHER_BRANCHES if isinstance(error, OtherBranchesError) else "infeasible")
            return None
        # Pricing a design takes no longer than solving the case, and usually about as long as pricing any other.
        finished = [one.seconds for one in self._prices.values() if one.seconds and one.status == Status.OPTIMAL]
        shortest = max(1.5 * min(finished) if finished else self._spent(case), 2 * self._price(*pair).seconds)
        return Job(given, options, keep_plan_below=self._to_beat(case), shortest_turn=shortest)

    def _take_price(self, pair: tuple[str, str], solved: Solved) -> None:
        (owner, case), summary, old = pair, solved.record.summary, self._price(*pair)
        price = _Price(summary.status.value, summary.objective, summary.bound, summary.seconds)
        if summary.status not in FINAL and self._to_beat(case) <= _cost(old) < _cost(price):
            price = old._replace(seconds=summary.seconds)
        self._prices[self._key(owner, case)] = price
        if solved.plan and (case not in self._better or solved.plan.cost < self._better[case].cost):
            self._better[case] = solved.plan
        cost = "" if price.objective is None else f", cost {money(price.objective)}"
        self._runner.tell(f"The design of {owner} in {case}: {price.status}{cost}")
        self._save()

    def _to_beat(self, case: str) -> float:
        """A plan under this cost replaces the case's own. None does where the user has given the design."""
        summary = self._records[case].summary
        if "design" in summary.options or summary.status is Status.INFEASIBLE:
            return -math.inf
        return math.inf if (cost := summary.objective) is None else cost - _ROUNDING * max(1.0, abs(cost))

    def _owners(self) -> list[str]:
        return [case for case, summary in self.summaries.items() if summary.objective is not None]

    def _pairs(self) -> list[tuple[str, str]]:
        return [(owner, case) for owner in self._owners() for case in self.summaries if owner != case]

    def _is_same(self, owner: str, case: str) -> bool:
        """Whether the two have the same design."""
        has_design = case in self._records and self._records[case].summary.objective is not None
        return has_design and self._key(owner, case) == self._key(case, case)

    def _price(self, owner: str, case: str) -> _Price:
        if self._is_same(owner, case):
            summary = self._records[case].summary
            return _Price(summary.status.value, summary.objective, summary.bound)
        return self._prices.get(self._key(owner, case), _Price())

    def _key(self, owner: str, case: str) -> str:
        """A price holds for as long as the case, its gap, the design and the code stay the same."""
        options, design = self._options[case], design_sha256(self._records[owner].tables["design"])
        parts = self._subjects[case], options.gap, options.gap_amount, design, code_sha256()
        return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()

    def _save(self) -> None:
        if self._folder:
            files.write_study(self.tables(), self._folder)


def _cost(known: Summary | _Price) -> float:
    return math.inf if known.objective is None else known.objective


def _less(first: float | None, second: float | None) -> float | None:
    if first is None or second is None:
        return None
    return 0.0 if math.isclose(first, second, rel_tol=_ROUNDING, abs_tol=_ROUNDING) else first - second
