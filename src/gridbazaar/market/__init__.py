"""Clearing, tariffs and settlement. Everything here works from bids alone."""
