"""What surrounds a method, in the command and the library alike: the check before it, and the certificate after it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import InstanceError, SolverError
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._files.input import fingerprint, option_conflicts
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.accounts import make_record
from clscn_decomp._network.results.outcome import Outcome, Plan, Share, merged
from clscn_decomp._network.results.pricing import Pricing, Totals, price
from clscn_decomp._network.results.record import Record
from clscn_decomp._network.results.tables import chosen_table, design_table, named_plans, stated_choices
from clscn_decomp._runtime.memory import ModelSize, memory_faults
from clscn_decomp._verify import Audit, verify
from clscn_decomp._verify.totals import Totals as AuditTotals

if TYPE_CHECKING:
    from clscn_decomp._files.store.plans_file import EncodedPlans

_FAULTS_SHOWN = 5


def check_solvable(problem: Problem, options: Options) -> None:
    """Raise InstanceError if the options, each valid alone, do not suit this problem, the solver or the memory."""
    faults = option_conflicts(problem, options)
    faults += memory_faults(model_size(problem), options.method, options.policy)
    if options.solver != DEFAULTS.solver:
        from clscn_decomp._engine.solver.pyomo_solver import PyomoSolver

        try:
            PyomoSolver(options)
        except InstanceError as error:
            faults += error.faults
    elif options.solver_options:
        from clscn_decomp._engine.solver import option_faults

        faults += option_faults(options.solver_options)
    if faults:
        raise InstanceError(faults)


def model_size(problem: Problem) -> ModelSize:
    network, lanes = problem.network, len(problem.network.lanes)
    carried = int(network.carries.sum()) / max(1, lanes)
    return ModelSize(lanes, carried, len(network.periods), len(problem.scenarios), problem.demand[0].size)


def certify(
    problem: Problem,
    options: Options,
    outcome: Outcome,
    *,
    seconds: float,
    ranks: int,
    calibrated: bool = False,
    instance_sha256: str | None = None,
) -> Record:
    """Price the outcome and verify its plan. Raises SolverError, so that no plan gets out unless it holds.

    The ranks that hold an adaptive plan must still serve. The record needs neither them nor the plan.
    A `calibrated` static plan is made for demand beyond the scenarios, so it may exceed them where they differ.
    `instance_sha256` spares working out the problem's fingerprint again.
    """
    plan, pricing, audit, encoded = outcome.plan, None, None, None
    if plan is not None and options.policy == "adaptive":
        pricing, audit, encoded = _certify_shares(problem, options, plan)
    elif plan is not None:
        pricing = price(problem, options, plan, calibrated=calibrated)
        audit = _audit(problem, options, plan.operates, plan.chosen, calibrated=calibrated)
    digest = instance_sha256 or fingerprint(problem)
    record = make_record(options, outcome, pricing, seconds=seconds, ranks=ranks, instance_sha256=digest)
    record.summary.options.update(stated_choices(problem))
    if plan is not None and (faults := verify(problem, record, audit)):
        shown = "".join(f"\n  - {fault}" for fault in faults[:_FAULTS_SHOWN])
        raise SolverError(
            f"The method {options.method} found a plan that fails verification, so it is withheld.{shown}"
        )
    return replace(record, scenario_plans=encoded)


class _ShareTotals(NamedTuple):
    scenarios: Ints
    priced: Totals
    audited: AuditTotals


def _certify_shares(problem: Problem, options: Options, plan: Plan) -> tuple[Pricing, Audit, "EncodedPlans | None"]:
    """On rank 0: merge what each rank makes of its share."""
    design = plan.operates, plan.chosen
    pricing, audit, encoded = Pricing(problem, options, *design), _audit(problem, options, *design), None
    if options.scenario_plans:
        from clscn_decomp._files.store.plans_file import EncodedPlans

        encoded = EncodedPlans()

    def take(item: Any) -> None:
        if isinstance(item, _ShareTotals):
            pricing.totals.merge(item.priced, item.scenarios)
            audit.totals.merge(item.audited, item.scenarios)
        elif encoded is not None:
            encoded.add(item)

    plan.each_share(problem, partial(_certify_share, options, *design), take)
    if encoded is not None:
        encoded.finish()
    return pricing, audit, encoded


def _certify_share(options: Options, operates: Bools, chosen: Bools, share: Share) -> Iterator[Any]:
    """On any rank, in one pass: yields each batch for Parquet, and then the totals of the accounts and the verifier."""
    pricing, audit = Pricing(share.problem, options, operates, chosen), _audit(share.problem, options, operates, chosen)
    for batch in merged(share.batches, share.problem):
        pricing.add(batch)
        named = named_plans(share.problem, pricing.arcs, batch)
        audit.add(named)
        if options.scenario_plans:
            from clscn_decomp._files.store.plans_file import encode

            yield encode(named)
    audit.add_idle()
    yield _ShareTotals(share.scenarios, pricing.totals, audit.totals)


def _audit(problem: Problem, options: Options, operates: Bools, chosen: Bools, *, calibrated: bool = False) -> Audit:
    tables = design_table(problem.network, operates, problem.branches), chosen_table(problem, chosen)
    return Audit(problem, msgspec.structs.asdict(options), *tables, calibrated=calibrated)
