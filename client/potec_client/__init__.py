"""A typed client for the potec service. The names in `__all__` are public; every submodule is internal."""

from potec_client.client import Client
from potec_client.errors import ClientError, RefusedError, UnavailableError
from potec_client.records import Action, Decision, Event, Slate

__all__ = ["Action", "Client", "ClientError", "Decision", "Event", "RefusedError", "Slate", "UnavailableError"]
