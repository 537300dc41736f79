"""Slots, clearings and clock windows."""
