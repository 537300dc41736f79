"""Settling on meter readings."""
