"""Short versions of the standard twin experiments; ``benchmarks/twins.py`` has the full ones."""

import pytest

from benchmarks import twins


@pytest.mark.parametrize(
    "number",
    range(len(twins.CASES)),
    ids=[f"{case.setup.name}: {case.name} {case.members or ''}" for case in twins.CASES],
)
def test_a_short_run_is_near_the_listed_score(number):
    case = twins.CASES[number]
    cycles = round(25 / case.setup.interval**0.5)
    # The mean of so few cycles varies by a quarter; a filter that is lost scores several times more.
    assert twins.score(number, 0, cycles, burn_in=cycles // 2) < 1.5 * case.listed
