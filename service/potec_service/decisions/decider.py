"""Deciding, rewarding and activating, whatever the transport. Each call returns once its record is committed."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import orjson

from potec.errors import ConflictError, NoEligibleActionError, NotFoundError
from potec.policy.choice import Distribution
from potec.records import Decision, Json
from potec.store import serving
from potec.store.database import Database
from potec.store.eligibility import parse_body
from potec.store.serving import DecisionRow
from potec_service.decisions.drift import FieldWatch
from potec_service.decisions.inputs import DecisionRequest
from potec_service.decisions.sampling import Drawn, bare_ids, draw_all, place_id, request_digest
from potec_service.models.reloader import Reloader
from potec_service.thread_pools import Lanes
from potec_service.writes.batcher import Gatherer
from potec_service.writes.writer import Writer

# A request beyond these takes milliseconds, and is drawn beside the event loop so that plain ones need not wait.
LIGHT_IDS = 200
LIGHT_PLACES = 10


class Place(NamedTuple):
    decision_id: str
    decision: Decision


class Answer(NamedTuple):
    rows: list[DecisionRow]
    ignored: list[str]

    @property
    def id(self) -> str:
        """Of the decision or the slate."""
        return self.rows[0].slate_id or self.rows[0].decision_id

    @property
    def model(self) -> str | None:
        return self.rows[0].model

    @property
    def places(self) -> list[Place]:
        return [
            Place(row.decision_id, Decision(row.action, row.propensity, row.cluster, row.cluster_propensity))
            for row in self.rows
        ]


@dataclass(slots=True)
class _Order:
    request: DecisionRequest
    outcome: asyncio.Future[bool]  # whether its rows were stored
    drawn: tuple[list[DecisionRow], list[str]] = field(init=False)


class Decider:
    def __init__(
        self,
        db: Database,
        reloader: Reloader,
        writer: Writer,
        lanes: Lanes,
        field_watch: FieldWatch,
        rng: np.random.Generator,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._db, self._reloader, self._writer, self._lanes = db, reloader, writer, lanes
        self._field_watch, self._rng, self._clock = field_watch, rng, clock
        self._orders: Gatherer[_Order] = Gatherer(self._draw_orders, writer.pending)

    async def decide(self, request: DecisionRequest) -> Answer:
        """A request whose id is stored gets the stored answer, or ConflictError if it asks for something else."""
        order = _Order(request, self._writer.admit())
        if _is_heavy(request):
            self._store([order], await self._lanes.computing.run(lambda: self._draw([order])))
        else:
            self._orders.add(order)
        try:
            if await order.outcome:
                self._field_watch.observe(request.context, self._reloader.lineup.live)
                return Answer(*order.drawn)
        except NoEligibleActionError as error:
            return await self._repeat(request, error)
        return await self._repeat(request, _conflict(request))

    async def rank(self, request: DecisionRequest) -> tuple[Answer, Distribution]:
        """A single decision, and the probability that each eligible action had."""
        answer = await self.decide(request)
        return answer, await self._lanes.reading.run(lambda: self._distribution(request, answer.rows[0]))

    async def reward(self, decision_id: str, reward: float, reward_id: str | None = None) -> None:
        if not await self._writer.write(serving.Reward(decision_id, reward_id, reward, self._clock())):
            raise _unknown(decision_id)

    async def activate(self, decision_id: str) -> None:
        if not await self._writer.write(serving.Activation(decision_id)):
            raise _unknown(decision_id)

    def _draw_orders(self, orders: list[_Order]) -> None:
        self._store(orders, self._draw(orders))

    def _draw(self, orders: list[_Order]) -> list[Drawn | Exception]:
        try:
            return draw_all([order.request for order in orders], self._reloader.lineup, self._rng, self._clock())
        except Exception as error:  # one context must not fail the others that were read with it
            return [error] if len(orders) == 1 else [self._draw([order])[0] for order in orders]

    def _store(self, orders: list[_Order], draws: list[Drawn | Exception]) -> None:
        writes: list[tuple[serving.Write, asyncio.Future[bool]]] = []
        for order, drawn in zip(orders, draws, strict=True):
            if order.outcome.cancelled():
                continue
            if isinstance(drawn, Exception):
                order.outcome.set_exception(drawn)
            else:
                order.drawn = (drawn.write.rows, drawn.ignored)
                writes.append((drawn.write, order.outcome))
        self._writer.write_all(writes)

    async def _repeat(self, request: DecisionRequest, otherwise: Exception) -> Answer:
        if (name := request.id) and (
            answer := await self._lanes.reading.run(lambda: self._stored_answer(request, name))
        ):
            return answer
        raise otherwise

    def _stored_answer(self, request: DecisionRequest, name: str) -> Answer | None:
        ids = [place_id(name, place) for place in range(1, request.count + 1)] if request.count else [name]
        found = serving.served_rows(self._db, ids)
        rows = [found[each] for each in ids if each in found and found[each].slate_id == (request.count and name)]
        if not rows:
            return None
        same_context = _canonical(orjson.loads(rows[0].context)) == _canonical(request.context)
        if not same_context or rows[0].request != request_digest(request):
            raise _conflict(request)
        bare = bare_ids(request.eligibility)
        if not bare or not rows[0].eligibility:
            return Answer(rows, [])
        counted = set(bare_ids(parse_body(serving.eligibility_body(self._db, rows[0].eligibility))))
        return Answer(rows, [each for each in bare if each not in counted])

    def _distribution(self, request: DecisionRequest, row: DecisionRow) -> Distribution:
        served = self._reloader.as_served(row.model, row.catalogue_version, row.exploration)
        return served.policy.consider(request.context, request.eligibility).distribution()


def _is_heavy(request: DecisionRequest) -> bool:
    if request.count and request.count > LIGHT_PLACES:
        return True
    eligibility = request.eligibility
    return eligibility is not None and len(eligibility.candidates or ()) + len(eligibility.exclude) > LIGHT_IDS


def _canonical(context: Json) -> bytes:
    return orjson.dumps(context, option=orjson.OPT_SORT_KEYS)


def _conflict(request: DecisionRequest) -> ConflictError:
    field = "slate_id" if request.count else "decision_id"
    return ConflictError(f"The {field} {request.id!r} was used for another request. Give each request its own id.")


def _unknown(decision_id: str) -> NotFoundError:
    return NotFoundError(f"No decision has the id {decision_id!r}. Use the decision_id of the service's answer.")
