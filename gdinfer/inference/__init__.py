"""The driver: `infer`, `start`, `step` and `advance`, with `State`, `Record` and `Path`."""
