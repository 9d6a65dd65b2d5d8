"""Scripting the steps of that agent, and reading what came of them."""

from langchain_core.language_models import FakeMessagesListChatModel

from tests.scripted import Say, calls, words

THREAD = {"configurable": {"thread_id": "1"}}
ASKED = {"messages": [("user", "Refund order 7.")]}


class TakesTools(FakeMessagesListChatModel):
    def bind_tools(self, tools, **options):
        return self.bind(tools=tools)


def proposing(servers, *proposals):
    """Each model looks the order up, then proposes its amount or gives its own reply, and then says that it is done."""
    for server, proposal in zip(servers, proposals, strict=False):
        second = calls(("refund", {"amount": proposal})) if isinstance(proposal, int) else proposal
        steps = [calls(("lookup", {"order": 7})), second, Say(words("All done."))]
        server.scripts_whole_replies = True
        server.script = lambda r, steps=steps: steps[min(2, sum(m["role"] == "tool" for m in r.body["messages"]))]


def asked(servers):
    return [len(server.requests) for server in servers]


def voted(out):
    (message,) = (message for message in out["messages"] if "pacer" in message.response_metadata)
    return message


EDIT = {"type": "edit", "edited_action": {"name": "refund", "args": {"amount": 5}}}
