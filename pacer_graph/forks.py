"""Forking a run from a checkpoint inside the subgraph.

LangGraph gives a parent's fork new task ids, and so a new namespace to its subgraphs, which would then start again.
The checkpoint that the user named is copied into that namespace, so that no attempt is sampled twice.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, cast

from langchain_core.messages import BaseMessage
from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver, CheckpointTuple
from langgraph.graph.message import add_messages

from pacer_graph.private_api import checkpointer_of, inherited_configurable, is_resuming
from pacer_graph.state import Messages


class Fork(NamedTuple):
    saver: BaseCheckpointSaver[Any]
    source: RunnableConfig
    target: RunnableConfig
    checkpoint_map: Mapping[str, str]

    @classmethod
    def asked_for(cls, config: RunnableConfig) -> Self | None:
        given = inherited_configurable(config)
        saver = checkpointer_of({"configurable": given})
        own, named = given.get("checkpoint_ns"), given.get("checkpoint_map", {})
        if not (saver and own and is_resuming(given)) or own in named:
            return None
        for namespace, checkpoint_id in named.items():
            if _nodes_in(namespace) == _nodes_in(own):
                source = {**given, "checkpoint_ns": namespace, "checkpoint_id": checkpoint_id}
                target = {**given, "checkpoint_id": None}
                return cls(saver, {"configurable": source}, {"configurable": target}, {**named, own: checkpoint_id})
        return None

    def copy(self, input: object) -> dict[str, Any]:
        """Gives the `configurable` that goes on from the copy."""
        stored = self.saver.get_tuple(self.source)
        if not (stored and _has_the_question(stored, input)) or self.saver.get_tuple(self.target):
            return {}
        self.saver.put(self.target, stored.checkpoint, stored.metadata, stored.checkpoint["channel_versions"])
        return self._from_the_copy()

    async def acopy(self, input: object) -> dict[str, Any]:
        stored = await self.saver.aget_tuple(self.source)
        if not (stored and _has_the_question(stored, input)) or await self.saver.aget_tuple(self.target):
            return {}
        await self.saver.aput(self.target, stored.checkpoint, stored.metadata, stored.checkpoint["channel_versions"])
        return self._from_the_copy()

    def _from_the_copy(self) -> dict[str, Any]:
        """A config that names a checkpoint inherits nothing, so this has all the rest too."""
        return {**self.target["configurable"], "checkpoint_map": self.checkpoint_map}


def _nodes_in(namespace: str) -> str:
    return re.sub(r":[^|]*", "", namespace)


def _has_the_question(stored: CheckpointTuple, input: object) -> bool:
    """One node can run for several questions at once, and only one of those runs is forked."""
    values = stored.checkpoint["channel_values"]
    if "problem" not in values or not isinstance(input, Mapping):
        return False
    given = [message.content for message in cast(list[BaseMessage], add_messages([], input.get("messages") or []))]
    had = [message.content for message in Messages().from_checkpoint(values.get("messages", [])).get()]
    is_same_text = not values["question_digest"] or values["problem"]["question"] == input.get("question")
    return is_same_text and given == had[: len(given)]
