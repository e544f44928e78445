"""What the samples so far say: moments, rates, bias and checks."""
