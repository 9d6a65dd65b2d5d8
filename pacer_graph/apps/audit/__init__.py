"""`pacer audit`: what the guard would have done to logged calls, and how well, as far as a user's labels tell."""
