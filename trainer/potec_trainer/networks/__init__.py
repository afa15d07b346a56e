"""Networks that run in torch and write themselves as ONNX. Internal."""
