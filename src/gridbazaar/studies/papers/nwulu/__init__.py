"""Nwulu and Xia's dispatch with demand-response contracts."""

from gridbazaar.runner import Mode
from gridbazaar.studies.papers.cases import Cases, paper_study
from gridbazaar.studies.papers.nwulu import beyond, first_case, second_case
from gridbazaar.studies.study import Study

_STAND_INS = (
    "Case 2's demand, a figure in the paper: the ten-unit test system's usual series.",
    "Case 2's grid price and value of interruptibility, also a figure: ten times case 1's.",
    "The undelivered curtailment and its penalty, which are beyond the paper.",
)


def reproduce(mode: Mode = "mesa") -> Study:
    first, second = Cases("nwulu-1", mode), Cases("nwulu-2", mode, tolerance=1e-4)
    base = first.result()
    sections = first_case.sections(first, base) | second_case.sections(second)
    lead = (
        f"Case 1's hourly schedules are within {first_case.worst_power_error(base):.3f} kW of the "
        "paper's. That takes the grid price to be the value of interruptibility, exports to earn "
        "it, and generators to be able to stop after hour 24. Case 2 rests on stand-ins."
    )
    title = "Nwulu and Xia: dispatch with demand-response contracts"
    return paper_study(title, lead, sections | beyond.sections(first), _STAND_INS)
