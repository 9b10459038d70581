"""What only `train` needs: built-in models and data, the loop, and the predictor."""
