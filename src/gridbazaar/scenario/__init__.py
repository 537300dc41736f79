"""The scenario format: its schema, its loader and the bundled examples."""
