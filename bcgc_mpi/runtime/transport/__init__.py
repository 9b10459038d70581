"""What both sides share: MPI, messages, buffers, and the start and end of a job."""
