"""Users' neural networks as denoisers, through ONNX Runtime or PyTorch."""
