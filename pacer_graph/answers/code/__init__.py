"""Finding the code in a reply, and comparing it without running it."""
