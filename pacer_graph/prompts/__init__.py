"""The built-in prompts, and how templates are filled."""
