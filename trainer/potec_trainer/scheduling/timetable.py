"""When training is due: at an interval, or by a cron expression."""

from dataclasses import dataclass
from datetime import UTC, datetime

from croniter import croniter

from potec.errors import InvalidInputError


@dataclass(frozen=True)
class Periodic:
    """Due at once, and then so many seconds after each training began."""

    seconds: float

    def first(self, now: float) -> float:
        return now

    def after(self, moment: float) -> float:
        return moment + self.seconds


@dataclass(frozen=True)
class Cron:
    """The expression is read in UTC, where no hour is skipped or repeated."""

    expression: str

    def __post_init__(self) -> None:
        try:
            # croniter reads a sixth field as seconds, where other schedulers put the seconds first.
            if len(self.expression.split()) != 5 and not self.expression.startswith("@"):
                raise ValueError("it needs five fields: minute, hour, day, month and weekday")
            self.after(0)
        except ValueError as error:
            raise InvalidInputError(
                f"--cron {self.expression!r} cannot be used ({error}). '0 3 * * *' trains daily at 03:00 UTC."
            ) from None

    def first(self, now: float) -> float:
        return self.after(now)

    def after(self, moment: float) -> float:
        return croniter(self.expression, datetime.fromtimestamp(moment, UTC)).get_next(float)


Timetable = Periodic | Cron
