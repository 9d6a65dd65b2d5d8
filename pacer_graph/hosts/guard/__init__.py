"""The guard: a call of a guarded tool runs only if a majority of models backed it, or a person did.

`middleware.py` and `tool_node.py` describe a `Step` to the `Guard`, whose vote gives a `Clearance`. `pause.py` has a
person complete it if the vote was unsure, and `boundary.py` runs only what it clears. In shadow mode the vote goes to
the backlog of `shadow.py`, and nothing waits for it. `decisions.py` reports what was decided in either mode.
"""
