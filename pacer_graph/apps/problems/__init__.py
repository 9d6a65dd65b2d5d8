"""Reading problem files as people have them.

`formats` yields a file's rows as they were typed. A `Layout`, chosen from the first rows, turns each row into a
question. `reader` joins the two, and is the module to call.
"""
