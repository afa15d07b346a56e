"""Joins logged decisions to their subjects' events.

A decision gets the history that its subject had then, if it lacks one. And the event that may have been its reward is
kept from the events' model. That model would otherwise know the outcome of the very rows that say how far to trust it,
and on which the policy is evaluated. Such an event still teaches, through its row and with its propensity.
"""

from array import array
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from potec.history import MAX_HISTORY
from potec.records import HISTORY_FIELD, Log
from potec_trainer.data.events import Events, Indices

NO_MOMENT = -1
MATCHED_ACTIONS = 3  # A row without a subject is known by so many of its history's newest actions.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class EventLinks:
    def __init__(self, events: Events, subjects: dict[str, int], action_index: dict[str, int]) -> None:
        self._events = events
        self._subjects = subjects
        self._action_ids = list(action_index)
        self._moments = array("q")  # [rows]: the subject's first event after the decision

    def with_history(self, log: Log) -> Log:
        """Call it once for each row, in order."""
        events = self._events
        start = end = moment = 0
        subject = self._subjects.get(log.subject or "", len(events.counts))
        if subject < len(events.counts):
            start, end = events.starts[subject : subject + 2].tolist()
            # A decision of unknown time gets no history, since any event might have come after it.
            moment = start + int(events.time[start:end].searchsorted(-np.inf if log.time is None else log.time))
        self._moments.append(moment if moment < end else NO_MOMENT)
        if log.subject is None or log.context.get(HISTORY_FIELD) is not None:
            return log
        earlier = events.action[max(start, moment - MAX_HISTORY) : moment].tolist()
        return replace(log, context=log.context | {HISTORY_FIELD: [self._action_ids[action] for action in earlier]})

    def without_rewards(
        self, action: NDArray[np.int32], histories: NDArray[np.int32], has_subject: NDArray[np.bool_]
    ) -> Events:
        """The events, less each subject's next one of an action that was recommended to them. The arrays are by row."""
        events = self._events
        moments = np.array(self._moments, np.int64)
        anonymous = np.flatnonzero(~has_subject & (histories[:, MATCHED_ACTIONS - 1] >= 0))
        if len(anonymous):
            moments[anonymous] = _only_moment_after(events, histories[anonymous, :MATCHED_ACTIONS])
        linked = np.flatnonzero(moments != NO_MOMENT)
        if not len(linked):
            return events

        # One number holds an action and a moment, so that a binary search finds the action's next event.
        keys = np.sort(events.action.astype(np.int64) * len(events) + np.arange(len(events)))
        wanted = action[linked].astype(np.int64) * len(events) + moments[linked]
        found = keys[keys.searchsorted(wanted).clip(max=len(keys) - 1)]
        found_action, found_moment = np.divmod(found, len(events))
        same_subject = events.subject[found_moment] == events.subject[moments[linked]]
        kept = np.ones(len(events), bool)
        kept[found_moment[(found >= wanted) & (found_action == action[linked]) & same_subject]] = False
        return events.where(kept)


def _only_moment_after(events: Events, runs: NDArray[np.int32]) -> Indices:
    """[runs]: the moment that follows each run of actions, newest first, where the events hold it just once."""
    moments = np.flatnonzero(np.arange(len(events)) - events.starts[events.subject] >= MATCHED_ACTIONS)
    hashes = _hashes([events.action[moments - 1 - back] for back in range(MATCHED_ACTIONS)])
    order = np.argsort(hashes)
    wanted = _hashes(list(runs.T))
    first, last = (hashes[order].searchsorted(wanted, side) for side in ("left", "right"))
    return np.where(last - first == 1, np.append(moments[order], NO_MOMENT)[first], NO_MOMENT)


def _hashes(columns: list[NDArray[np.int32]]) -> NDArray[np.uint64]:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes + column.astype(np.uint64)) * _HASH_MULTIPLIER
    return hashes
