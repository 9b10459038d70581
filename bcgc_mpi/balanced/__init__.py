"""The balanced step: the master hands out passes by the workers' speeds, with no code.

`master.py` and `worker.py` are its two halves, and `scheduling/` decides who computes what. A large
model is streamed: `links.py`, `streaming.py` and `fetching.py` do that on rank 0, and `relay.py`,
`gathering.py` and `early_start.py` on a worker.
"""
