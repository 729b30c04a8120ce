"""Time as people write it: its spellings, the calendar it lies on, and matching rows by it."""
