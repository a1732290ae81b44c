"""All that dsrf knows of its earlier releases: pure functions that convert what they stored, and what users wrote.

Only the modules that read files or take a user's arguments import this package. It rewrites no model, shard or
checkpoint, since their checksums link them.
"""
