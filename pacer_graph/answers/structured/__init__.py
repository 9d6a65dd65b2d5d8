"""Reading and comparing objects and tool calls, by their schemas and field by field."""
