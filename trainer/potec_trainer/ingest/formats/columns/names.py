"""The fields of each kind of record, the usual names of their columns, and the flags that name others."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache

from potec.checking import LOG_FIELDS
from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.rows import Kind

# A field's names come in tiers, each a text with spaces between names. Any name of one tier beats all of the next.
Tiers = tuple[str, ...]
_ITEM_IDS = (
    "action_id item_id product_id article_id arm_id ad_id offer_id content_id movie_id video_id creative_id sku "
    "chosen_action selected_action"
)
_ITEMS = "item product article arm offer variant treatment"
_REWARD = (
    "reward",
    "reward_value click clicked is_click conversion converted purchase purchased revenue outcome",
    "clicks rating label response",
)
_PROPENSITY = (
    "propensity",
    "propensity_score pscore action_prob action_probability logging_prob logging_probability logging_propensity",
    "probability prob",
)
_TIME = ("time", "timestamp", "event_time", "event_timestamp", "datetime", "ts", "created_at", "logged_at", "date")
_DECISION_ID = ("decision_id", "event_id", "impression_id", "request_id")
_CLUSTER = ("cluster", "cluster_id")
_ELIGIBILITY = {field: (field,) for field in ("candidates", "exclude", "exclude_seen", "filter")}
_PERSON_IDS = "user_id customer_id subject_id reviewer_id member_id person_id"
_VISITOR_IDS = "visitor_id client_id account_id profile_id uid distinct_id anonymous_id user_pseudo_id"
_PEOPLE = "user customer visitor reviewer username user_name member person"
_SUBJECT = ("subject", _PERSON_IDS, _VISITOR_IDS, _PEOPLE, "device_id", "session_id session")
_MORE_ITEM_IDS = "stock_code asin isbn book_id track_id song_id game_id business_id recipe_id news_id post_id iid"
_EVENT_TIME = (
    *_TIME,
    "unix_review_time unix_time unix_timestamp time_ms timestamp_ms event_date event_datetime occurred_at sent_at",
    "invoice_date order_date order_time purchase_date transaction_date rated_at viewed_at purchased_at t_dat",
    "review_time review_date",
)
_EVENT_TYPE = (
    "event_type",
    "type",
    "event event_name interaction_type action_type behavior_type behaviour_type feedback_type activity_type",
    "interaction behavior behaviour activity action",
)
USUAL_NAMES: dict[Kind, dict[str, Tiers]] = {
    "logs": {
        "action": ("action", _ITEM_IDS, _ITEMS),
        "reward": _REWARD,
        "propensity": _PROPENSITY,
        "decision_id": _DECISION_ID,
        "time": _TIME,
        "context": ("context",),
        "cluster": _CLUSTER,
        "cluster_propensity": ("cluster_propensity",),
        "weight": ("weight", "sample_weight"),
        "slate_id": ("slate_id",),
        "position": ("position",),
        "subject": ("subject",),  # A log's `user_id` is a feature of its context.
        **_ELIGIBILITY,
    },
    "actions": {"action": ("action", _ITEM_IDS, "id", _ITEMS), "cluster": _CLUSTER, "features": ("features",)},
    "rewards": {
        "decision_id": (*_DECISION_ID, "id"),
        "reward": (*_REWARD, "value"),
        "reward_id": ("reward_id",),
        "time": _TIME,
    },
    # An event has no field for a rating, a quantity or a price. They decide its type and its value.
    "events": {
        "subject": _SUBJECT,
        # Beside a column of items, one named `action` says what was done with the item.
        "action": (_ITEM_IDS, _MORE_ITEM_IDS, f"{_ITEMS} movie book track song", "action"),
        "type": _EVENT_TYPE,
        "rating": ("rating", "ratings stars star_rating user_rating book_rating review_rating review_score overall"),
        "value": ("value", "event_value", "revenue amount line_total"),
        "quantity": ("quantity", "qty"),
        "price": ("unit_price", "price"),
        "time": _EVENT_TIME,
        "event_id": (
            "event_id",
        ),  # No other name is guessed, since an order's or a page's id is shared by many events.
    },
    "contexts": {
        "decision_id": ("decision_id",),
        "context": ("context",),
        "subject": ("subject", _PERSON_IDS, _VISITOR_IDS, "user"),
        "return_features": ("return_features",),
        **_ELIGIBILITY,
    },
}
REQUIRED_FIELDS: dict[Kind, tuple[str, ...]] = {
    "logs": ("action", "reward"),
    "actions": ("action",),
    "rewards": ("decision_id", "reward"),
    "events": ("subject", "action"),
    "contexts": (),
}
# Only exports and nested records have these fields. In any other table, a "model" or a "trial" is a feature.
PROVENANCE_FIELDS = sorted(LOG_FIELDS - set(USUAL_NAMES["logs"]))
EVENT_NUMBERS = frozenset({"value", "rating", "quantity", "price"})
NUMERIC_FIELDS = EVENT_NUMBERS | frozenset(
    {"reward", "propensity", "cluster_propensity", "weight", "position"}
    | {"model_probability", "trial", "catalogue_version", "exploration", "control_share"}
)
STRUCTURED_FIELDS = frozenset({"context", "features", "candidates", "exclude", "filter"})  # objects or lists
_COST_WORDS = frozenset(
    {"cost", "costs", "loss", "losses", "penalty", "regret", "latency", "delay", "error", "errors"}
    | {"failure", "failures", "failed", "churn", "churned", "bounce", "bounced"}
)
# The fields that have a flag, and the word for each in --WORD-column.
_FLAG_WORDS = {"decision_id": "id", "event_id": "id"} | {
    field: field
    for field in ("action", "reward", "propensity", "time", "cluster", "weight", "subject", "type", "value", "rating")
}


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without case or punctuation, so that "Item ID", "itemId" and "item_id" have the same key."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name.strip()


def keys(tiers: Iterable[str]) -> set[str]:
    return {key(name) for tier in tiers for name in tier.split()}


def is_cost(name: str) -> bool:
    """Whether a column's name, such as "total_cost" or "latencyMs", says that less is better."""
    return not _COST_WORDS.isdisjoint(words(name))


def words(name: str) -> set[str]:
    return {word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def flag(field: str, options: ReadOptions | None = None) -> str:
    if field == "reward" and options is not None and options.cost_column is not None:
        return "--cost-column"
    return f"--{_FLAG_WORDS[field]}-column"


def flagged_columns(kind: Kind, options: ReadOptions) -> dict[str, str]:
    """The columns that the user named, by field."""
    fields = [field for field in _FLAG_WORDS if field in USUAL_NAMES[kind]]
    named = {field: getattr(options, f"{_FLAG_WORDS[field]}_column") for field in fields}
    if options.cost_column is not None and "reward" in named:
        if named["reward"] is not None:
            raise InvalidInputError("give --reward-column or --cost-column, not both")
        named["reward"] = options.cost_column
    return {field: column for field, column in named.items() if column is not None}


def matching(name: str, patterns: Iterable[str]) -> list[str]:
    """The patterns that a name fits. One pattern may list several names between commas."""
    return [
        pattern
        for pattern in patterns
        for part in {pattern, *pattern.split(",")}
        if (fnmatchcase(name.casefold(), part.strip().casefold()) if "*" in part else key(name) == key(part))
    ]
