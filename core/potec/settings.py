"""Settings, from `POTEC_*` environment variables and `.env`."""

from typing import Any, Literal

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from potec.errors import InvalidInputError
from potec.records import DEFAULT_EXPLORATION

Aggregation = Literal["first", "last", "sum", "max"]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="POTEC_", env_file=".env", env_ignore_empty=True, extra="ignore", allow_inf_nan=False, frozen=True
    )

    database_url: str = Field("sqlite:///potec.db", repr=False)
    exploration: float = Field(DEFAULT_EXPLORATION, ge=0, le=1)
    reward_window_seconds: float = Field(600, ge=0)
    default_reward: float = 0
    reward_aggregation: Aggregation = "first"
    training_window_days: float | None = Field(None, gt=0)
    reload_seconds: float = Field(5, gt=0)
    promotion: Literal["gated", "always", "manual"] = "gated"
    api_key: SecretStr | None = None
    admin_key: SecretStr | None = None
    write_timeout_seconds: float = Field(5, gt=0)
    max_pending_requests: int = Field(2000, ge=1)


def load_settings(**flags: Any) -> Settings:
    """The settings in force. A flag that is not None wins over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        faults = (f"POTEC_{str(fault['loc'][0]).upper()}: {fault['msg']}" for fault in error.errors())
        raise InvalidInputError(f"{'; '.join(faults)}. Correct it in the environment or in .env.") from None
