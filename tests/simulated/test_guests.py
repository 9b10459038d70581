"""Workers that come and go, on the simulated cluster."""

import pytest

from bcgc_mpi.cluster.protocol import Setup
from tests.ranks.common import coded, cross_entropy, error, mlp, table
from tests.simulated.cluster import Cluster

DATA = table(60)
LARGE = 20_000


def timed(cluster, hidden=9, slow=(), data=DATA):
    """A sample takes 10 ms, and three times that on a `slow` rank."""

    def build():
        def loss_fn(model, batch):
            cluster.compute(0.01 * len(batch[0]) * (3 if cluster.rank in slow else 1))
            return cross_entropy(model, batch)

        return mlp(hidden), loss_fn, data if cluster.rank else DATA

    return build


def step_times(cluster, master, model, steps):
    seconds = []
    for _ in range(steps):
        started = cluster.now
        assert error(master, model, DATA) < 1e-5
        seconds.append(cluster.now - started)
    return seconds


@pytest.mark.parametrize("hidden", [9, LARGE])
def test_a_guest_takes_its_share_and_the_others_get_no_new_setup_and_no_pause(hidden):
    cluster, setups = Cluster(2, guests=2), []

    def script(master, model):
        before = step_times(cluster, master, model, 6)[-1]
        cluster.network.on_message = lambda _, to, kind: kind is Setup and setups.append(to)
        cluster.join(), cluster.join()
        after = step_times(cluster, master, model, 8)
        assert max(after) < 1.05 * before and after[-1] < 0.6 * before
        assert [worker.name for worker in master.workers][1:3] == ["rank 2", "guest 3"]

    cluster.run(timed(cluster, hidden), script, cut="always")
    assert setups == [3, 4]


@pytest.mark.parametrize("hidden", [9, LARGE])
@pytest.mark.parametrize("fault", ["kill", "freeze", "cut", "notice"])
def test_a_guest_that_goes_in_mid_step_costs_less_than_a_step(fault, hidden, caplog):
    cluster = Cluster(0, guests=4)

    def script(master, model):
        for _ in range(4):
            cluster.join()
        usual = step_times(cluster, master, model, 8)[-1]
        when = cluster.now + usual / 2
        {
            "kill": lambda: cluster.kill(2, when),
            "freeze": lambda: cluster.freeze(2, when),
            "cut": lambda: cluster.cut([2], range(5), when),
            "notice": lambda: cluster.give_notice(2),
        }[fault]()
        *_, without = seconds = step_times(cluster, master, model, 6)
        assert max(seconds) < 2 * without
        assert without < 1.5 * usual

    cluster.run(
        timed(cluster, hidden), script, cut="always", route="relay" if hidden > 9 else "auto"
    )
    assert ("has left" in caplog.text) == (fault == "notice")


def test_with_no_worker_left_the_job_says_so_and_waits(caplog):
    cluster = Cluster(1, guests=1)

    def script(master, model):
        step_times(cluster, master, model, 2)
        cluster.kill(1, cluster.now + 0.1)
        cluster.join(cluster.now + 100)
        assert step_times(cluster, master, model, 1)[0] == pytest.approx(100.6, abs=0.2)

    cluster.run(timed(cluster, data=None), script, cut="always")
    assert caplog.text.count("has no worker, and waits") == 1


def test_a_coded_plan_is_solved_again_for_the_new_number():
    cluster = Cluster(2, guests=3)
    options = coded(scheme="mean-times", inject="off")

    def script(master, model):
        step_times(cluster, master, model, 1)
        for _ in range(3):
            cluster.join()
        step_times(cluster, master, model, 4)
        return master.plan

    plan = cluster.run(timed(cluster), script, **options)
    other = Cluster(5)
    assert plan == other.run(timed(other), lambda master, _: master.plan, **options)


@pytest.mark.parametrize(
    ("hosts", "isolated", "models_out"), [(6, False, 2), (6, True, 7), (2, True, 3)]
)
def test_rank_0_feeds_one_chain_for_each_circle(hosts, isolated, models_out):
    """Two MPI workers form one. Guests that are `isolated` reach only those of their own host."""
    cluster = Cluster(2, rate=2e7, guests=6)
    model_bytes = sum(weight.nbytes for weight in mlp(LARGE).parameters())

    def script(master, model):
        for number in range(6):
            rank = cluster.join(beside=3 + number % hosts)
            if isolated:
                cluster.cut([rank], [other for other in range(3, 9) if (other - rank) % hosts])
        assert max(step_times(cluster, master, model, 8)) < 5  # It never waits for the time-out.
        before = cluster.network.bytes_sent[0]
        step_times(cluster, master, model, 1)
        return (cluster.network.bytes_sent[0] - before) / model_bytes

    sent = cluster.run(timed(cluster, LARGE), script, cut="always", route="relay")
    assert sent == pytest.approx(models_out, abs=0.2)


OTHER = {
    "model": "has another model",
    "flag": "another loss than they give rank 0",
    "file": "FileNotFoundError",
}


@pytest.mark.parametrize("what", OTHER)
@pytest.mark.parametrize("options", [{}, coded(scheme="mean-times", inject="off")])
def test_a_guest_that_differs_is_sent_away_and_none_of_its_work_counts(what, options):
    cluster = Cluster(2, guests=1)

    def build():
        differs = cluster.rank == 3
        power = 1 + (differs and what == "flag")

        def loss_fn(model, batch):
            cluster.compute(0.01 * len(batch[0]))
            if what == "file" and cluster.rank == 3:
                raise FileNotFoundError("labels.txt")
            return cross_entropy(model, batch) * power

        return mlp(9 + (differs and what == "model")), loss_fn, DATA

    def script(master, model):
        step_times(cluster, master, model, 2)
        cluster.join()
        step_times(cluster, master, model, 6)
        assert len(master.workers) == 2

    cluster.run(build, script, cut="always", **options)
    assert OTHER[what] in cluster.refusals[3]


def test_a_guest_whose_script_has_been_edited_computes_rank_0s_loss():
    cluster = Cluster(0, guests=1)

    def build():
        text = f"lambda *given: {1 + cluster.rank} * cross_entropy(*given)"
        return mlp(), eval(text, globals()), DATA

    def script(master, model):
        cluster.join()
        assert error(master, model, DATA) < 1e-5

    cluster.run(build, script, cut="always", check=False)


def test_each_workers_speed_and_share_and_one_notice_of_the_slow_one(caplog):
    cluster = Cluster(2, guests=2)

    def script(master, model):
        cluster.join(), cluster.join()
        assert sum(step_times(cluster, master, model, 20)) < 10
        assert "times as slow" not in caplog.text
        seconds = 0
        while seconds < 15:
            seconds += sum(step_times(cluster, master, model, 8))
        return master.workers

    workers = cluster.run(timed(cluster, slow=[3]), script, cut="always")
    assert [worker.speed for worker in workers] == pytest.approx([1, 1, 1 / 3, 1], abs=0.02)
    assert [worker.share for worker in workers] == pytest.approx([0.3, 0.3, 0.1, 0.3], abs=0.03)
    assert {worker.state for worker in workers} == {"working"}
    assert (
        caplog.text.count("times as slow") == caplog.text.count("guest 3 on host-3 stays 3.0") == 1
    )
