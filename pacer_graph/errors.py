"""The errors that are not a model's; `models/errors.py` has those. Only the root is public."""


class PacerError(Exception):
    """The base of every error that pacer-graph raises at run time."""


class InputError(PacerError, ValueError):
    """A setting, prompt, question or file that the caller must change."""


class TraceCancelled(PacerError):
    """A `StabilityGuard` stopped a stream that only an exception can stop."""


class ExtractFailed(PacerError):
    """The user's `extract` function raised on every reply."""
