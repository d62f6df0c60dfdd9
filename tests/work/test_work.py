"""No change may make small, ordinary problems take much more work than they did."""

import pytest
from work_record import CASES, measured, over_the_record, recorded


@pytest.mark.parametrize("name", CASES)
def test_the_work_stays_within_a_quarter_of_the_record(name):
    today, record = measured(name), recorded()[name]
    advice = "If that is meant, run `python tests/makers/work_record.py --record`."
    assert not over_the_record(today, record), f"{today} is over the record {record}. {advice}"
