"""Which events show that a subject liked the action. The others enter no history, and teach no model."""

from potec.records import Event

RATING_TYPES = frozenset({"rating", "rate", "rated", "review"})
DISLIKE_TYPES = frozenset(
    {"dislike", "unlike", "downvote", "thumbs_down", "not_interested", "hide", "skip"}
    | {"return", "refund", "remove_from_cart"}
    | {"impression"}  # Being shown something is no liking either, and would teach the model its own choices.
)
DEFAULT_MIN_RATING = 3.0
# The lowest liking on each usual scale, by the scale's top: thumbs, five stars, marks out of ten, and percentages.
_MIN_RATING_BY_TOP = {1: 0.5, 5: DEFAULT_MIN_RATING, 10: 6.0, 100: 60.0}
_SHARE_OF_UNUSUAL_TOP = 0.6


def is_rating(event_type: str) -> bool:
    return event_type.lower() in RATING_TYPES


def is_dislike(event_type: str) -> bool:
    return event_type.lower() in DISLIKE_TYPES


def is_liking(event: Event, min_rating: float) -> bool:
    if event.value is not None and is_rating(event.type):
        return event.value >= min_rating
    return not is_dislike(event.type)


def min_rating_of_scale(top_rating: float) -> float:
    """The lowest liking, on the smallest usual scale that reaches this rating."""
    usual = (lowest for top, lowest in _MIN_RATING_BY_TOP.items() if top_rating <= top)
    return next(usual, _SHARE_OF_UNUSUAL_TOP * top_rating)


def min_rating_in_force(setting: float | None, of_model: float | None) -> float:
    """POTEC_MIN_RATING, or else what the model's training found, or else the rule for five stars."""
    return next(each for each in (setting, of_model, DEFAULT_MIN_RATING) if each is not None)
