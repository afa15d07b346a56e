"""The two ways in which a call fails."""


class ClientError(Exception):
    """A call did not succeed."""


class RefusedError(ClientError):
    """The service refused the request, and would refuse it again. `status` is the HTTP status."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return f"The service answered {self.status}: {self.detail}"


class UnavailableError(ClientError):
    """No try got an answer that settles the matter, so the request may or may not have been stored.

    `id` is the id of the decision, slate, reward, event or batch, if any. Repeating the call with it is safe.
    """

    def __init__(self, message: str, id: str | None = None) -> None:
        super().__init__(message)
        self.id = id
