"""Everything we raise at run time. Only the root is public.

PacerError
├── InputError        a setting, prompt, question or file that the caller must change
├── TraceCancelled    StabilityGuard stopped a plain ChatOpenAI stream
└── ServerError
    ├── Refused           the server rejected the request: repeating it cannot help
    │   ├── Denied            ... and will reject every other one (key, model, address)
    │   └── ContextOverflow   ... because it does not fit the context
    └── Transient         worth another try
        └── Unreachable       no connection could be made
"""


class PacerError(Exception):
    """The base of every error that pacer-graph raises at run time."""


class InputError(PacerError, ValueError):
    pass


class TraceCancelled(PacerError):
    pass


class ServerError(PacerError):
    pass


class Refused(ServerError):
    pass


class Denied(Refused):
    pass


class ContextOverflow(Refused):
    context_length: int | None = None


class Transient(ServerError):
    retry_after: float | None = None


class Unreachable(Transient):
    pass
