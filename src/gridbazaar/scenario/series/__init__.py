"""Readers for the time series in users' files."""
