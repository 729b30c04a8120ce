"""Label: what the verbs return. Each result describes itself as columns and panels."""
