"""A support agent that refunds only if a second model agrees, and otherwise asks you.

It needs the extra `agents`, and two models that call tools. PACER_BASE_URL and PACER_MODEL name the agent's own, and
SECOND_BASE_URL and SECOND_MODEL the one that votes beside it. Run this file, or open it in LangGraph Studio:

    cd examples && langgraph dev
"""

import os

from langchain.agents import create_agent
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

from pacer_graph import PacerMiddleware

ORDERS = {1042: "3 mugs at 7.50 each, and 4.00 for shipping"}


@tool
def lookup(order: int) -> str:
    """Look up what an order held and what it cost."""
    return f"Order {order}: {ORDERS.get(order, 'there is no such order')}."


@tool
def refund(order: int, amount: float) -> str:
    """Pay an amount back for an order."""
    return f"Refunded {amount:.2f} for order {order}."


def model_at(prefix: str) -> ChatOpenAI:
    return ChatOpenAI(base_url=os.environ[f"{prefix}_BASE_URL"], model=os.environ[f"{prefix}_MODEL"], api_key="unused")


def support_agent(checkpointer: InMemorySaver | None = None):
    guard = PacerMiddleware([refund], voters=[model_at("SECOND")])
    prompt = "You are a shop's support agent. Look an order up first, and then call refund for what is due."
    return create_agent(
        model_at("PACER"), [lookup, refund], system_prompt=prompt, middleware=[guard], checkpointer=checkpointer
    )


def decision_on(action: dict) -> dict:
    answer = input(f"Run {action['name']} with {action['args']}? Type y, another amount, or why not: ").strip()
    if answer.replace(".", "", 1).isdecimal():
        args = {**action["args"], "amount": float(answer)}
        return {"type": "edit", "edited_action": {"name": action["name"], "args": args}}
    return {"type": "approve"} if answer.lower() == "y" else {"type": "reject", "message": answer}


graph = support_agent()  # langgraph dev brings its own checkpointer

if __name__ == "__main__":
    agent = support_agent(InMemorySaver())
    thread: RunnableConfig = {"configurable": {"thread_id": "1"}}
    out = agent.invoke({"messages": [("user", "Two mugs of order 1042 came broken. Please refund them.")]}, thread)
    while "__interrupt__" in out:
        decisions = []
        for action in out["__interrupt__"][0].value["action_requests"]:
            print(action["description"])
            decisions.append(decision_on(action))
        out = agent.invoke(Command(resume={"decisions": decisions}), thread)
    for message in out["messages"][1:]:
        if voted := message.response_metadata.get("pacer"):
            print(f"The vote: {voted['outcome']}, with confidence {voted['confidence']}")
        elif message.text:
            print(repr(message.text))
