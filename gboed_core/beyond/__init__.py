"""What the paper leaves open: quadrature, exact posteriors, other losses and a better search."""
