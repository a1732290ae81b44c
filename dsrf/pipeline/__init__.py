"""Work in a run folder: a `job` holds a plan and its data, and the `runner` takes its `stages` in order."""
