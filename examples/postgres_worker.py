"""Any worker can finish a run that another began: postgres_worker.py DATABASE_URL JOB QUESTION

Needs `pip install langgraph-checkpoint-postgres "psycopg[binary]"`. Give a job to one worker at a time.
"""

import sys

from langgraph.checkpoint.postgres import PostgresSaver

from pacer_graph import Settings, create_graph

database, job, question = sys.argv[1:]

with PostgresSaver.from_conn_string(database) as saver:
    saver.setup()
    graph = create_graph(settings=Settings(attempts=16, keep_percent=50, seed=0), checkpointer=saver)
    thread = {"configurable": {"thread_id": job}}
    begun = "problem" in graph.get_state(thread).values
    print(graph.invoke(None if begun else {"question": question}, thread, durability="sync")["answer"])
