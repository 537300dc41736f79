"""The carriers that need no network: the Mesa model and the central reference."""
