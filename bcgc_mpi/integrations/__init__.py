"""Lightning and the Hugging Face Trainer. Each runs its own loop on rank 0, as if alone."""
