"""What every layer shares: statuses, labels, linear algebra, loops, the system of matrices."""
