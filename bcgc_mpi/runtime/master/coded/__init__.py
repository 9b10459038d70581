"""The coded step: the master half of the algorithm in the paper."""
