"""A review prompt of your own, and a built-in one for a single run."""

from pacer_graph import Settings, create_graph

SCEPTIC = r"""{{question}}

{{candidates}}

Your answer was {{answer}}. Assume that it is wrong and look for the mistake.
If there is none, reply \boxed{{{answer}}}. Otherwise box the right answer."""

graph = create_graph(settings=Settings(attempts=8, keep_percent=50), review_prompt=SCEPTIC)

for name, context in [("sceptic", {}), ("verify", {"review_prompt": "verify"})]:
    out = graph.invoke({"question": "What is 17 + 26?"}, context=context)
    changed = sum(trace["review"]["changed"] for trace in out["pacer"]["traces"] if trace["review"])
    print(f"{name}: {out['answer']}, after {changed} changes of mind")
