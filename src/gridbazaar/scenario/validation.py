"""The validation helpers, which the series readers share."""

from gridbazaar.validation import as_list, as_mapping, validated

__all__ = ["as_list", "as_mapping", "validated"]
