"""The rules by which a market clears."""
