"""Who may use the endpoint."""

import hmac
import ipaddress
from collections.abc import Mapping
from urllib.parse import urlsplit

from pacer_graph.apps.serve.error_replies import Fault
from pacer_graph.errors import InputError


class Access:
    """With a key, whoever has it. Without one, programs on this machine, but not web pages that its browser shows."""

    def __init__(self, host: str, key: str | None) -> None:
        if key is None and not is_loopback(host):
            raise InputError(f"Anyone who can reach {host!r} could use the endpoint: set PACER_SERVE_KEY first.")
        self._key = key

    def check(self, headers: Mapping[str, str]) -> None:
        if self._key is not None:
            scheme, _, given = headers.get("Authorization", "").partition(" ")
            same = hmac.compare_digest(given.strip().encode(errors="replace"), self._key.encode(errors="replace"))
            if not same or scheme.lower() != "bearer":
                raise Fault(401, "The key is missing or wrong: send PACER_SERVE_KEY as the API key.", "invalid_api_key")
            return
        host = headers.get("Host", "")
        # A page can reach loopback under a name of its own, by pointing that name here.
        if not is_loopback(_name_in(host)):
            raise Fault(403, "Without PACER_SERVE_KEY, the endpoint answers only to a loopback address.", "wrong_host")
        from_elsewhere = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if from_elsewhere or headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise Fault(403, "Without PACER_SERVE_KEY, the endpoint refuses requests from web pages.", "wrong_origin")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
