"""Pause before the review, let a person add to the packet, and go on."""

from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import Settings, create_graph

settings = Settings(attempts=8, keep_percent=50)
graph = create_graph(settings=settings, checkpointer=InMemorySaver(), interrupt_before=["review"])
thread = {"configurable": {"thread_id": "1"}}

graph.invoke({"question": "What is 17 + 26?"}, thread)
state = graph.get_state(thread).values
print(state["packet_text"])

if state["packet"] and (remark := input("\nA remark on the leading answer, or Enter for none: ")):
    leader, *others = state["packet"]
    edited = {**leader, "rationale": f"{leader['rationale']}\nA reader remarks: {remark}"}
    graph.update_state(thread, {"packet": [edited, *others]})

print("Answer:", graph.invoke(None, thread)["answer"])
