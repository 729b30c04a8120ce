"""Tables, frames and figures, drawn from plain labelled arrays."""
