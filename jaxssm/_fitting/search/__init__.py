"""The search for a minimum in coordinates without bounds, as a state machine and its drivers."""
