"""What members pay beyond the market's price for energy."""
