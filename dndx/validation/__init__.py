"""The paper's experiments, run on the product's own stages."""
