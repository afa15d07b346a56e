"""The failure that only the service has. The others are in `potec.errors`."""

from potec.errors import PotecError


class UnavailableError(PotecError):
    """The service cannot take this request now. Sending it again later is safe."""
