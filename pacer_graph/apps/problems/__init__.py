"""Reading problem files as people have them. `reader` is the module to call.

`formats` yields a file's rows as they were typed. `guessing` fills in a `Layout` from the first rows, and `questions`
follows it to turn each row into a question. `logs` turns a row into a whole conversation and its steps.
"""
