"""The library's entry, the training loop, built-in models, data files and the run folder."""
