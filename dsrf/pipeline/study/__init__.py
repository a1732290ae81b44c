"""The study: whether the correction gives a better one-step model than plain pairs and cheap controls do."""
