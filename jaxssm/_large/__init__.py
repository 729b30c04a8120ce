"""Ways round the whole system of a large model, which its structure allows."""
