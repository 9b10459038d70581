"""What a transport is, and the buffers and the naps of whoever uses one."""
