import pytest
from pydantic import ValidationError

from potec_service.http.personalizer.requests import RankRequest
from potec_service.http.routes.requests import ActionsRequest, DecisionRequest

BAD_ITEMS = [None] * 1000


@pytest.mark.parametrize(
    ("schema", "body"),
    [
        (DecisionRequest, {"context": {}, "candidates": BAD_ITEMS}),
        (DecisionRequest, {"context": {}, "exclude": BAD_ITEMS}),
        (DecisionRequest, {f"unknown {n}": 1 for n in range(1000)}),
        (ActionsRequest, {"actions": BAD_ITEMS}),
        (RankRequest, {"actions": BAD_ITEMS}),
        (RankRequest, {"actions": [{"id": "a", "features": BAD_ITEMS}]}),
        (RankRequest, {"actions": [{"id": "a"}], "excludedActions": BAD_ITEMS}),
    ],
)
def test_many_bad_items_cost_one_error(schema, body):
    with pytest.raises(ValidationError) as caught:
        schema.model_validate(body)
    assert caught.value.error_count() == 1
