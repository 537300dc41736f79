"""The participants and the operator. Each takes messages and returns messages."""
