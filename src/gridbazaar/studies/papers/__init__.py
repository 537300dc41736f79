"""A module for each paper, with a `reproduce()` that returns a Study."""
