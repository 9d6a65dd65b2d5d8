import pytest


@pytest.fixture
def server(server):
    """The releases sent a request for each attempt, so their prompts compare only on a server that ignores `n`."""
    server.most_choices = 1
    return server
