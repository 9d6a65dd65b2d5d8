"""Reading a mathematical answer, and telling when two have the same value."""
