"""Integer choices, such as a start time: rounding them, or awarding them from offers."""
