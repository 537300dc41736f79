"""The tables that a run leaves, and the report drawn from them."""
