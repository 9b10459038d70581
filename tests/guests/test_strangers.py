"""Nobody gets in without the key, and nothing that goes wrong at the door harms the job."""

import contextlib
import os
import pickle
import socket
import stat
import struct
import time
from pathlib import Path

import psutil
import pytest
import zmq
from zmq.utils import z85

from bcgc_mpi import InputError
from bcgc_mpi.cli.main import _dispatch
from bcgc_mpi.cluster.guests.address import Address
from bcgc_mpi.cluster.guests.keys import read_key
from bcgc_mpi.cluster.guests.transport import GuestTransport
from tests.guests.jobs import STEADY, Site, await_busy, steps, stop

# What libzmq sends first: the signature, the version 3.1, and the mechanism.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung").resolve(),)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """One job with one guest, which must be at work still after each test."""
    folder = tmp_path_factory.mktemp("strangers")
    with contextlib.chdir(folder), Site() as site:
        master = site.master(STEADY)
        guest = site.guest(STEADY)
        await_busy(master, 1)
        yield site, master, guest
        os.chdir(folder)
        stop(master)
        assert guest.finish() == 0


@pytest.fixture
def job(running, _own_folder, monkeypatch):
    _, master, _ = running
    monkeypatch.chdir(master.folder)
    yield running
    await_busy(master, 1)
    assert master.output.count("joins") == 1 and not Path("sprung").exists()


def rank_0():
    return psutil.Process(int(Path("master.pid").read_text()))


def ports_of(guest):
    (process,) = guest.processes(BCGC_GUEST_PLACE="0")
    return [one.laddr.port for one in process.net_connections() if one.status == "LISTEN"]


@pytest.mark.parametrize("shown", ["no key", "another key", "the public half"])
def test_a_pickle_from_a_stranger_reaches_neither_rank_0_nor_a_guest(job, shown):
    site, _, guest = job
    trap = pickle.dumps(Trap())
    with zmq.Context() as context:
        for port in (site.port, *ports_of(guest)):
            with context.socket(zmq.DEALER) as stranger:
                stranger.linger = 0
                if shown != "no key":
                    stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
                    ours = zmq.curve_public(z85.encode(read_key(Path("job.key"))))
                    stranger.curve_serverkey = ours if "half" in shown else zmq.curve_keypair()[0]
                admitted = stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
                stranger.connect(f"tcp://127.0.0.1:{port}")
                for message in (trap, b"t\0" + struct.pack("<Q", len(trap)) + trap):
                    stranger.send(message, zmq.NOBLOCK)
                assert not admitted.poll(500)
                admitted.close()


def test_the_key_is_private_and_in_no_log_run_folder_command_line_or_variable(job):
    _, master, guest = job
    text = Path("job.key").read_text().strip()
    secret = z85.encode(read_key(Path("job.key")))
    files = [path for path in Path().rglob("*") if path.is_file() and path.name != "job.key"]
    places = [path.read_bytes() for path in files if not path.name.endswith("partial")]
    for process in [*master.processes(), *guest.processes()]:
        places.append(repr((process.cmdline(), process.environ())).encode())
    assert stat.S_IMODE(Path("job.key").stat().st_mode) == 0o600
    assert Path("run/run.json") in files and len(text) == 64
    for form in (text.encode(), secret, zmq.curve_public(secret)):
        assert not any(form in place for place in places)


@pytest.mark.parametrize(
    ("program", "key", "words"),
    [
        ([STEADY], "other.key", "does not accept this key"),
        ([STEADY, 17], "job.key", "has another model: `0.weight [17, 16]"),
        ([], "job.key", "runs `bcgc train`, and the job runs a script"),
    ],
    ids=["key", "model", "program"],
)
def test_a_guest_that_does_not_fit_gets_one_clear_error(job, program, key, words):
    Path("other.key").write_text("not the job's key at all")
    guest = job[0].guest(*program, key=key)
    assert (guest.finish(), guest.output.count("error:")) == (2, 1), guest.output
    assert words in guest.output and "Traceback" not in guest.output


def test_another_release_is_refused_before_anything_is_unpickled(job):
    terms = {"release": "bcgc-mpi 0.0.1", "program": "a script"}
    with pytest.raises(InputError, match=r"has bcgc-mpi 0.0.1, and the job has bcgc-mpi \d"):
        GuestTransport(Address.parse(job[0].address), read_key(Path("job.key")), terms)


def is_closed(connection):
    with contextlib.suppress(ConnectionError):
        while connection.recv(4096):
            pass
    return True


@pytest.mark.parametrize(
    "opening",
    [b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 100, GREETING + b"\x06" + struct.pack(">Q", 1 << 30)],
    ids=["http", "junk", "a gigabyte"],
)
def test_junk_and_an_oversized_message_are_cut_off_and_take_no_memory(job, opening):
    before = rank_0().memory_info().rss
    for _ in range(20):
        with (
            socket.create_connection(("127.0.0.1", job[0].port), 30) as stranger,
            pytest.raises(ConnectionError),
        ):
            stranger.sendall(opening)
            for _ in range(256):
                stranger.sendall(bytes(1 << 20))
    assert rank_0().memory_info().rss - before < 20 << 20


def test_idle_connections_are_closed_while_the_steps_go_on(job):
    before, files, seen = rank_0().memory_info().rss, rank_0().num_fds(), len(steps())
    with contextlib.ExitStack() as closing:
        address = ("127.0.0.1", job[0].port)
        idle = [closing.enter_context(socket.create_connection(address, 30)) for _ in range(800)]
        for stranger in idle[::2]:
            stranger.sendall(GREETING)
        time.sleep(1)
        assert rank_0().memory_info().rss - before < 40 << 20
        assert all(map(is_closed, idle))
        assert len(steps()) > seen + 5
    job[1].until(lambda: rank_0().num_fds() < files + 10)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run --listen 127.0.0.1:1 script.py", "--listen and --key go together"),
        ("run --listen 29400 --key job.key script.py", "is no HOST:PORT"),
        ("run --listen 127.0.0.1:1 --key short.key script.py", "under 16 characters"),
        ("run --workers 0 script.py", "or 0 with --listen"),
        ("join 127.0.0.1:1 --key missing.key", "no key file"),
        ("join 127.0.0.1:99999 --key short.key", "is no HOST:PORT"),
        ("join 127.0.0.1:1 --key short.key --workers 0", "--workers must be"),
        ("join 127.0.0.1:1 --key short.key other.py --key x", "no script other.py"),
        ("status .", "not a run folder"),
    ],
)
def test_bad_flags_are_named(command, words):
    Path("script.py").touch()
    Path("short.key").write_text("secret\n")
    with pytest.raises(InputError, match=words):
        _dispatch(command.split())


def test_a_port_that_is_taken_is_named():
    with Site() as site, socket.create_server(("127.0.0.1", site.port)):
        master = site.master(STEADY, workers=1)
        assert (master.finish(), master.output.count("error: Cannot listen on")) == (2, 1), (
            master.output
        )
