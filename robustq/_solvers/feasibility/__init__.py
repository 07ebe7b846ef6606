"""What the constraints cost at the least, and why a problem is infeasible."""
