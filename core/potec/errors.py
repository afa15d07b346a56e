"""Failures that a user can act on. Each message names the cause and the remedy."""


class PotecError(Exception):
    """Shown as its message alone, with no traceback."""


class InvalidInputError(PotecError, ValueError):
    """A record, file, flag or setting cannot be used as given."""


class NotFoundError(PotecError):
    """No decision, action or model has this id."""


class ConflictError(PotecError):
    """The request contradicts what is stored or already under way."""


class NoEligibleActionError(PotecError):
    """The catalogue, the candidates and the exclusions leave nothing to choose."""


class SchemaError(PotecError):
    """The database's schema is not the one that this release uses."""


class BrokenModelError(PotecError):
    """A model is damaged, or in a format that this release cannot read."""


class CannotTrainError(PotecError):
    """The logs hold too little to learn from."""
