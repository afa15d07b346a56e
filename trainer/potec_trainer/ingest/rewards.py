"""Imports rewards that arrive after their decisions."""

import reprlib
import time
from collections.abc import Callable, Sequence
from typing import Any

from potec.checking import check_id, check_reward, check_time
from potec.records import Json
from potec.store import imports
from potec.store.database import Database
from potec.store.logs import RewardRules
from potec.store.tables.logs import rewards
from potec_trainer.ingest.comparison import reward_difference
from potec_trainer.ingest.formats.rows import BadRow, Kind
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import CheckedRow, Checker, Counts, ImportOptions, stage
from potec_trainer.ingest.storing import NewRows, store


def import_rewards(
    db: Database,
    sources: Sequence[Source],
    rules: RewardRules,
    options: ImportOptions | None = None,
    clock: Callable[[], float] = time.time,
) -> Counts:
    options = options or ImportOptions()
    with stage(db, sources, _RewardChecker(db), options) as (parts, counts):
        finished = store(db, parts, _Rewards(clock()), counts, options, clock)
    if finished and rules.aggregation == "first" and (earlier := imports.rewarded_before(db, finished.key)):
        options.tell(
            f"{earlier:,} of these decisions had a reward already, and only a decision's first one counts. "
            "To count the later ones, set POTEC_REWARD_AGGREGATION to last, sum or max."
        )
    return counts


class _RewardChecker(Checker):
    """Gives the decision's id, the reward, the reward's id and its time."""

    fields = frozenset({"decision_id", "reward", "reward_id", "time"})

    def __init__(self, db: Database) -> None:
        super().__init__()
        self._db = db

    def check(self, record: Json) -> CheckedRow:
        self.note_unknown_fields(record)
        reward_id = record.get("reward_id")
        when = record.get("time")
        return (
            check_id(record.get("decision_id"), "decision_id"),
            check_reward(self.reward_of(record)),
            None if reward_id is None else check_id(reward_id, "reward_id"),
            None if when is None else check_time(when),
        )

    def check_chunk(self, rows: list[CheckedRow]) -> dict[int, BadRow]:
        stored = imports.stored_decision_ids(self._db, {row[0] for row in rows})
        return {
            index: BadRow(f"{reprlib.repr(row[0])} names no stored decision", "decision_id")
            for index, row in enumerate(rows)
            if row[0] not in stored
        }


class _Rewards:
    kind: Kind = "rewards"
    table = rewards
    id_field = "reward_id"
    conflict_remedy = (
        "If they are further rewards, give each a reward_id of its own. "
        "If they are corrections, undo the import that stored the first ones; see `potec import list`."
    )

    def __init__(self, now: float) -> None:
        self._now = now

    def to_chunk(self, new: NewRows) -> imports.Chunk:
        decision_ids, amounts, reward_ids, times = zip(*new.rows, strict=True)
        columns: dict[str, Sequence[Any]] = {
            "decision_id": decision_ids,
            "reward": amounts,
            "reward_id": [own or generated for own, generated in zip(reward_ids, new.generated_ids, strict=True)],
            "time": [self._now if when is None else when for when in times],
        }
        return imports.Chunk(columns, {}, {})

    def differences(self, pairs: list[tuple[Json, Json]]) -> list[str | None]:
        return [reward_difference(row, stored, self._now) for row, stored in pairs]
