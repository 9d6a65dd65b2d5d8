"""Reading answers out of model text, and telling when two are the same."""
