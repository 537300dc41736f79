"""The results that a deployed operator writes: of a whole replay, or of each live day."""

from dataclasses import replace
from pathlib import Path

from gridbazaar.agents.operator import Operator, SettledPeriod
from gridbazaar.broker.agent_client import Ending
from gridbazaar.broker.logs import listing
from gridbazaar.common.members import Member
from gridbazaar.deployment.agent_folders import AgentFolder, read_members
from gridbazaar.deployment.agent_results import as_one_day, write_statement
from gridbazaar.deployment.live.inputs import Inputs, day_of
from gridbazaar.deployment.services import ServiceOptions
from gridbazaar.devices.network.device import network_among
from gridbazaar.results.build import Record, operator_result
from gridbazaar.results.result import Result


def write_replay(
    own: AgentFolder, operator: Operator, options: ServiceOptions
) -> tuple[Result, Path]:
    """The result includes the bills of agents revoked during the run."""
    members = {member.name: member for member in own.members}
    for name in {name for day in operator.days for name in day.agents} - members.keys():
        members[name] = Member(name=name, kind="household")
    spec, history, last = operator.own.spec, operator.own.history, operator.days[-1]
    histories = {spec.name: history} if network_among(spec.devices) else {}
    members |= dict.fromkeys(histories, spec)
    record = Record(operator.days, operator.rounds, histories)
    result = operator_result(own.setting, list(members.values()), record, "deployment")
    saved = result.save(options.out)
    if spec.devices:
        days = [day for day in operator.days if day.status == "converged"]
        ending = Ending(operator.run, last.status, last.reason)
        write_statement(options.own_folder(spec.name), spec, own.setting, ending, days, history)
    return result, saved


def live_result(own: AgentFolder, run: str, day: SettledPeriod, inputs: Inputs) -> Result:
    """The day's result, in the form of an ordinary run of that one day."""
    number = day.outcome.day
    setting, _ = day_of(inputs, own.folder, number)
    record = Record([replace(day.outcome, day=0)], [replace(r, day=0) for r in day.rounds])
    members = read_members(inputs.file)
    result = operator_result(as_one_day(setting), members, record, "deployment")
    estimated = result.summary.setdefault("estimated", [])
    result.summary["live"] = {"day": number, "run": run}
    result.summary["fallback"] = None if result.converged else "own_plan"
    result.summary["warnings"] += inputs.warnings
    if estimated:
        result.summary["warnings"].append(
            f"the data of {listing(estimated)} did not cover the day, and was estimated"
        )
    return result
