"""From a reference and a noisy frame to ground truth, as lazy graphs."""
