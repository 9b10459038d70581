"""The cluster: the protocol, the members, each side's plumbing, and the transports."""
