"""Demand-response programs: their terms, and how loads answer them."""
