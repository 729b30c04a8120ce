"""Components whose states serve several series jointly."""
