"""What a script calls. `step.py` shows a step from that call to `.grad`."""
