"""A model's gradient, block by block, by coordinates or by samples."""
