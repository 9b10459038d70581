"""Runs a command with a container's limits: container.py SHM_SIZE allow|forbid COMMAND..."""

import ctypes
import errno
import os
import platform
import struct
import subprocess
import sys

#: The number of process_vm_readv. That of process_vm_writev follows it.
READV = {"x86_64": 310, "aarch64": 270}


def forbid_reading_processes():
    first, load, equals, answer = READV[platform.machine()], 0x20, 0x15, 0x06
    steps = [(load, 0, 0, 0), (equals, 2, 0, first), (equals, 1, 0, first + 1)]
    steps += [(answer, 0, 0, 0x7FFF0000), (answer, 0, 0, 0x50000 | errno.EPERM)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    set_seccomp, filtering = 22, ctypes.c_ulong(2)
    assert not ctypes.CDLL(None).prctl(set_seccomp, filtering, program, 0, 0)


if __name__ == "__main__":
    size, rights, *command = sys.argv[1:]
    assert os.readlink("/proc/self/ns/mnt") != os.readlink(f"/proc/{os.getppid()}/ns/mnt")
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "none", "/dev/shm"], check=True)
    if rights == "forbid":
        forbid_reading_processes()
    os.execvp(command[0], command)
