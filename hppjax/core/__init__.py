"""What every layer shares: checked parameters, the kernels' shapes, errors and labels."""
