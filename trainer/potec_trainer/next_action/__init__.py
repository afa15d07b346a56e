"""The model that learns from events which action a subject takes next. It needs no reward and no propensity."""
