"""Three scripted servers, for two cheap voters and a strong model."""

import pytest

from tests.helpers import chat
from tests.scripted_server import ScriptedServer

NAMES = ("mini", "flash", "strong")


@pytest.fixture
def servers(server):
    more = [ScriptedServer(), ScriptedServer()]
    yield [server, *more]
    for one in more:
        one.close()


def models(servers, **options):
    return [
        chat(server, model=name, api_key=f"key-of-{name}", **options)
        for server, name in zip(servers, NAMES, strict=True)
    ]


def says(servers, *replies):
    for server, reply in zip(servers, replies, strict=False):
        server.script = lambda request, reply=reply: reply
