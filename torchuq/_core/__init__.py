"""What every layer shares: errors, array checks, randomness, results and figures. Not public."""
