"""Work in a run folder: its settings (`config`), its `stages`, and the public functions that drive them."""
