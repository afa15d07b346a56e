"""Any JSON object to numbers, the same way in training and in serving. Internal."""
