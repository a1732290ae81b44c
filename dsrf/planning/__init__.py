"""From a request to a plan: what the user wrote, over a preset's defaults, gives every setting and step."""
