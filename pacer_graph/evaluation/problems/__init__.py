"""Reading problem files as people have them."""
