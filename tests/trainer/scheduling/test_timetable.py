from datetime import UTC, datetime

import pytest

from potec.errors import InvalidInputError
from potec_trainer.scheduling.timetable import Cron


def at(day, hour):
    return datetime(2026, 3, day, hour, tzinfo=UTC).timestamp()


def test_cron_gives_the_next_time_in_utc_and_never_the_present_one():
    assert Cron("0 3 * * *").first(at(28, 12)) == at(29, 3)
    assert Cron("0 3 * * *").after(at(29, 3)) == at(30, 3)
    assert Cron("@hourly").after(at(1, 3) + 1) == at(1, 4)


@pytest.mark.parametrize("expression", ["", "daily", "61 * * * *", "0 0 3 * * *", "0 0 30 2 *", "@never"])
def test_an_expression_that_is_wrong_or_never_comes_is_refused(expression):
    with pytest.raises(InvalidInputError, match="--cron"):
        Cron(expression)
