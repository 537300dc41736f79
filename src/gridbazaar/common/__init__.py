"""What every package uses: errors, fields, arrays, seeds and plug-ins."""
