"""Retraining and reviewing trials unattended. Nothing here imports torch: training runs in a child process."""
