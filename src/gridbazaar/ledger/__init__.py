"""Money: the charges, the ledger that bills them, and the statements."""
