"""Server-sent events, from bytes that may be split anywhere."""

from pacer_graph.models.errors import Refused

MAX_EVENT_BYTES = 16 * 2**20


class EventParser:
    def __init__(self) -> None:
        self._partial: list[bytes] = []
        self._partial_size = 0
        self._data: list[bytes] = []
        self._data_size = 0
        self._after_cr = False
        self._at_start = True

    def feed(self, received: bytes) -> list[bytes]:
        """The data of each event that these bytes complete."""
        if not received:
            return []
        if self._after_cr:
            received = received.removeprefix(b"\n")
        self._after_cr = received.endswith(b"\r")
        if b"\r" in received:
            received = received.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        *lines, rest = received.split(b"\n")
        if lines and self._partial:
            lines[0] = b"".join([*self._partial, lines[0]])
            self._partial, self._partial_size = [], 0
        if lines and self._at_start:
            lines[0], self._at_start = lines[0].removeprefix(b"\xef\xbb\xbf"), False
        if rest:
            self._partial.append(rest)
            self._partial_size += len(rest)

        events = []
        for line in lines:
            if not line:
                if self._data:
                    self._check_size(self._data_size)
                    events.append(b"\n".join(self._data))
                    self._data, self._data_size = [], 0
            elif line.startswith(b"data:") or line == b"data":
                self._data.append(line[6:] if line.startswith(b"data: ") else line[5:])
                self._data_size += len(line)
            elif line.startswith(b"error:"):  # older llama.cpp
                self._data.append(b'{"error":' + line[6:] + b"}")
                self._data_size += len(line)
        self._check_size(self._data_size + self._partial_size)
        return events

    @staticmethod
    def _check_size(size: int) -> None:
        if size > MAX_EVENT_BYTES:
            raise Refused("it sent an event above the limit of 16 MB")
