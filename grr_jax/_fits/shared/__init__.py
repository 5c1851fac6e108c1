"""What all fits share: their data, results, errors and derivatives."""
