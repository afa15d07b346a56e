"""The default method, step by step; `pipeline` names the steps. Internal."""
