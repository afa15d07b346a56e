"""Layers that run in torch and write themselves as ONNX, and the loop that trains them. Internal."""
