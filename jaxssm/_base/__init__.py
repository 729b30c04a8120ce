"""What every layer shares: statuses, result moments, linear algebra, loops."""
