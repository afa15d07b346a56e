"""What request schemas are built from. Values pass the checks of `potec.checking`, as those of imported files do."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from potec.checking import FieldError, check_id, check_object
from potec.errors import InvalidInputError
from potec.records import Json

# A check is given no field name, since pydantic knows where the value lies. `json_schema_input_type` documents it.
WrittenId = Annotated[str, Field(min_length=1)] | int
Id = Annotated[str, PlainValidator(lambda value: check_id(value, ""), json_schema_input_type=WrittenId)]
JsonObject = Annotated[Json, PlainValidator(lambda value: check_object(value, ""), json_schema_input_type=Json)]

_CAUSES = {  # by pydantic's type of error
    "bool_type": "must be true or false",
    "float_type": "must be a finite number",
    "list_type": "must be a list",
    "model_type": "must be a JSON object",
    "too_long": "lists {actual_length:,} actions; the most is {max_length:,}",
}


class RequestSchema(BaseModel):
    """Give each list `fail_fast`, or a request with 100,000 bad items would cost 100,000 errors."""

    model_config = ConfigDict(strict=True)

    @classmethod
    def forms(cls) -> tuple[type[BaseModel], ...]:
        """The schemas of the bodies that `check` takes."""
        return (cls,)

    @classmethod
    def check(cls, body: Json) -> Self:
        """Raises InvalidInputError, which names the first field that is wrong."""
        try:
            return cls.model_validate(body)
        except ValidationError as error:
            raise InvalidInputError(_describe(error.errors()[0])) from None


def _describe(error: Any) -> str:
    """Such as "actions[1].features: must be a JSON object, not 3"."""
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"])
    details = error.get("ctx", {})
    cause = _CAUSES[error["type"]].format(**details) if error["type"] in _CAUSES else details.get("error", error["msg"])
    if isinstance(cause, FieldError):
        path = f"{path}.{cause.field}"
        cause = cause.cause
    return f"{path.strip('.')}: {cause}" if path else str(cause)
