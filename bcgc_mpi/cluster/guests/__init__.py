"""Guests: workers that join a running job from outside MPI, over ZeroMQ.

A host that vanishes takes its MPI daemon with it, and that ends any MPI job. So machines that come
and go are no ranks of the job. `door.py` is rank 0's transport for them, and `transport.py` a
guest's own. Everything above the transport treats a guest as a worker with a high rank.
"""
