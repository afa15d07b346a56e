"""Deletes old decisions and models. Every decision that stays keeps what its replay needs."""

from contextlib import ExitStack
from dataclasses import dataclass, field

from sqlalchemy import ColumnElement, Connection, false, func, or_, select

from potec.store import bulk, imports, logs, models, registry
from potec.store.database import Database
from potec.store.tables.logs import decisions, eligibilities, rewards
from potec.store.tables.models import promotions

_STRAYS_AT_ONCE = 200  # few, as each can be large


@dataclass(slots=True)
class Pruned:
    decisions: int = 0
    rewards: int = 0
    models: list[str] = field(default_factory=list)


def prune(db: Database, before: float, *, models_only: bool = False, dry_run: bool = False) -> Pruned:
    """Deletes what is older than the time `before`, in short pieces. It waits for any training or import to end."""
    with ExitStack() as locks:
        if not dry_run:
            locks.enter_context(db.lock("train", wait=True))
            locks.enter_context(imports.exclusive(db))
        doomed = false() if models_only else _old_decisions(db, before)
        pruned = _count(db, doomed) if dry_run else _delete_decisions(db, doomed)
        # Decisions go first, so that none is left without its model if this is stopped halfway.
        pruned.models = _unneeded_models(db, before, doomed)
        if not dry_run:
            for model in pruned.models:
                models.remove(db, model)
            if not models_only:
                _delete_stray_eligibilities(db)
        return pruned


def _old_decisions(db: Database, before: float) -> ColumnElement[bool]:
    old = (decisions.c.time < before) & logs.visible(decisions)
    trial = registry.routing(db).trial
    return old if trial is None else old & or_(decisions.c.trial.is_(None), decisions.c.trial != trial.key)


def _rewards_of(chosen: ColumnElement[bool]) -> ColumnElement[bool]:
    return rewards.c.decision_id.in_(select(decisions.c.decision_id).where(chosen))


def _count(db: Database, doomed: ColumnElement[bool]) -> Pruned:
    counts = (
        select(func.count()).select_from(decisions).where(doomed),
        select(func.count()).where(_rewards_of(doomed), logs.visible(rewards)),
    )
    with db.read() as connection:
        of_decisions, of_rewards = (connection.scalar(count) or 0 for count in counts)
    return Pruned(of_decisions, of_rewards)


def _delete_decisions(db: Database, doomed: ColumnElement[bool]) -> Pruned:
    pruned = Pruned()
    for piece in bulk.key_ranges(db, decisions, doomed):
        with bulk.by_index(db.append()) as connection:
            pruned.rewards += connection.execute(rewards.delete().where(_rewards_of(piece))).rowcount
            pruned.decisions += connection.execute(decisions.delete().where(piece)).rowcount
    return pruned


def _unneeded_models(db: Database, before: float, doomed: ColumnElement[bool]) -> list[str]:
    """Kept are the models of the decisions that stay, those serving, the one that rollback restores, and the latest."""
    stored = models.listing(db)
    staying = select(decisions.c.model).where(decisions.c.model.is_not(None), ~doomed).distinct()
    with db.read() as connection:
        needed = set(connection.scalars(staying))
        if change := connection.execute(select(promotions).order_by(promotions.c.key.desc()).limit(1)).first():
            needed.add(change.previous)  # a replica serves it until it next reloads
            needed.add(connection.scalar(select(promotions.c.model).where(promotions.c.key == change.returns_to)))
    return [
        m.model for m in stored[1:] if m.time < before and m.status not in ("live", "trial") and m.model not in needed
    ]


def _delete_stray_eligibilities(db: Database) -> None:
    """The long search blocks nobody. The service may name a stray again meanwhile, so newer decisions are checked."""
    digest, d = eligibilities.c.digest, decisions.c
    with db.write() as connection:
        _hold_eligibilities(connection)
        checked_up_to = connection.scalar(select(func.max(d.key))) or 0
    strays = _strays(db)
    named_since: set[str] = set()
    for start in range(0, len(strays), _STRAYS_AT_ONCE):
        with db.write() as connection:
            _hold_eligibilities(connection)
            newer = select(d.key, d.eligibility).where(d.key > checked_up_to, d.eligibility.is_not(None))
            for key, named in connection.execute(newer):
                named_since.add(named)
                checked_up_to = max(checked_up_to, key)
            unnamed = set(strays[start : start + _STRAYS_AT_ONCE]) - named_since
            connection.execute(eligibilities.delete().where(digest.in_(unnamed)))


def _strays(db: Database) -> list[str]:
    with db.read() as connection:
        return list(connection.scalars(select(eligibilities.c.digest).except_(select(decisions.c.eligibility))))


def _hold_eligibilities(connection: Connection) -> None:
    """Waits for the writers that are storing a decision with an eligibility, and holds off the next until commit."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"LOCK TABLE {eligibilities.name} IN SHARE ROW EXCLUSIVE MODE")
