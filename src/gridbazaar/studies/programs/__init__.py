"""Comparing the demand-response programs under uncertainty."""
