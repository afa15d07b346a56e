"""The settings of each training method, as frozen dataclasses. Internal."""
