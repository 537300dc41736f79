"""The central reference: the same devices and bills, with one solver in place of the rounds."""
