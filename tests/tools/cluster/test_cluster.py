import os
from itertools import repeat

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import tracker

dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")

RNG = np.random.default_rng(6)
A = RNG.normal(size=(600, 3))
A[:450, 2] = 0  # most partitions know nothing of the last coefficient
Z = A @ [1, -2, 3] + RNG.normal(size=600)
SERIES = np.where(RNG.random((12, 30, 2)) < 0.1, np.nan, RNG.normal(size=(12, 30, 2)))
REGRESSION = kf.kalman_static(1, form="information")
TRACKER, PRIOR = kf.kalman_linear(**tracker()), (np.zeros(4), 10)
LEVEL = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)


def assert_least_squares(state):
    x, rss = np.linalg.lstsq(A, Z)[:2]
    assert_allclose(state.x, x, rtol=1e-11)
    assert_allclose(state.P, np.linalg.inv(A.T @ A), rtol=1e-10)
    assert_allclose(state.rss, rss[0], rtol=1e-11)


def assert_single_machine(track):
    whole = kf.scan_many(TRACKER, SERIES, PRIOR)
    assert_allclose(track.x, whole.x, rtol=1e-11, atol=1e-13)
    assert_allclose(track.P, whole.P, rtol=1e-11, atol=1e-13)
    assert_allclose([state.x for state in track.last], whole.x[:, -1], rtol=1e-11)


def frame_columns():
    pytest.importorskip("pyarrow")
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = pd.DataFrame(A, columns=list("abc")).assign(z=Z)
    frame = dd.from_pandas(table, npartitions=4).shuffle("a")
    return kf.columns(frame[["a", "b", "c"]], frame["z"])


def unknown_chunks():
    table = da.from_array(np.column_stack([A, Z]), (200, 4))
    table = table.map_blocks(np.copy, chunks=((np.nan,) * 3, (4,)))
    return kf.columns(table[:, :3], table[:, 3])


PARTITIONED = {
    "arrays chunked unlike": lambda: kf.columns(da.from_array(A, (50, 2)), da.from_array(Z, 77)),
    "z in memory": lambda: kf.columns(da.from_array(A, ((250, 0, 350), 3)), Z),
    "unknown chunks": unknown_chunks,
    "frame": frame_columns,
    "bag": lambda: pytest.importorskip("dask.bag").from_sequence(zip(A, Z), npartitions=3),
    "delayed": lambda: [dask.delayed(kf.columns)(A[k::3], Z[k::3]) for k in range(3)],
    "in memory": lambda: [kf.columns(A[:99], Z[:99]), [], list(zip(A[99:], Z[99:]))],
}


@pytest.mark.costly
@pytest.mark.parametrize("partitions", PARTITIONED.values(), ids=PARTITIONED)
def test_a_regression_over_each_kind_of_partitions(partitions):
    lazy = kf.fold_partitions(REGRESSION, partitions(), kf.diffuse(3))
    assert_least_squares(lazy.compute(scheduler="threads"))


def test_the_prior_counts_once_and_shapes_x():
    packets = kf.columns(repeat(4.0), da.from_array(A, 30), da.from_array(Z, 30))
    step, mean = kf.kalman_static(form="information"), np.array([[5.0], [5], [5]])
    state = kf.fold_partitions(step, packets, (mean, 0.01)).compute()
    information = A.T @ A / 4 + 100 * np.eye(3)
    assert_allclose(state.x, np.linalg.solve(information, (A.T @ Z / 4)[:, None] + 100 * mean))
    assert_allclose(state.P, np.linalg.inv(information), rtol=1e-10)


def test_a_result_is_the_prior_of_the_next():
    state = kf.diffuse(3)
    for rows in slice(300), slice(300, None):
        packets = kf.columns(da.from_array(A[rows], 100), Z[rows])
        state = kf.fold_partitions(REGRESSION, packets, state).compute()
    assert_least_squares(state)


@pytest.mark.parametrize(
    "step", [kf.kalman_static(1), LEVEL, kf.recursive_least_squares(forgetting=0.9), max]
)
def test_a_step_that_cannot_be_merged_is_refused(step):
    with pytest.raises(kf.KalmanError, match='form="information"'):
        kf.fold_partitions(step, [[(1, 2)]], (0, 1))


@pytest.mark.parametrize(
    ("partitions", "message"),
    [
        (lambda: kf.columns(A, Z), "must be a Dask array"),
        (list, "one or more"),
        (lambda: (da.from_array(A), da.from_array(Z)), r"pass columns\(A, z\)"),
        (lambda: kf.columns(da.from_array(A), da.from_array(Z[1:])), "one length"),
        (lambda: kf.columns(da.from_array(A), iter(Z)), "cannot be cut"),
        (lambda: [dask.delayed((A, Z))], r"partition 0, .* use columns\(A, z\)"),
    ],
)
def test_bad_partitions(partitions, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.fold_partitions(REGRESSION, partitions(), kf.diffuse(3)).compute()


@pytest.mark.parametrize(
    "partitions",
    [
        da.from_array(SERIES, ((5, 0, 7), 7, 1)),
        [dask.delayed(SERIES[a:b]) for a, b in [(0, 0), (0, 5), (5, 12)]],
    ],
)
def test_series_come_back_whole_or_as_dask_arrays(partitions):
    lazy = kf.scan_partitions(TRACKER, partitions, PRIOR, keep=("x", "P", "log_likelihoods"))
    track = lazy.compute()
    assert_single_machine(track)
    for name in "x", "sigma", "log_likelihood":
        assert isinstance(getattr(lazy, name), da.Array)
        assert_allclose(getattr(lazy, name).compute(), getattr(track, name), rtol=1e-14)
    with pytest.raises(AttributeError, match="keep"):
        _ = lazy.nis


@pytest.mark.parametrize("parts", [da.full((3, 1), 4, chunks=2), [[[4]], [[4], [4]]]])
def test_each_series_gets_its_own_model_and_prior(parts):
    steps = kf.each(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z) for Z in (1, 3, 1))
    priors = kf.each([(0, 1), (0, 1), (2, 1)])
    assert_allclose(kf.scan_partitions(steps, parts, priors).compute().x.ravel(), [2, 1, 3])
    with pytest.raises(kf.KalmanError, match="for 2 series, but there are 3"):
        kf.scan_partitions(steps[:2], parts, (0, 1))


def test_series_of_unequal_length_make_a_track_but_no_dask_array():
    lazy = kf.scan_partitions(LEVEL, [[[2, 4]], [[6], [2, 4, 6]], []], (0, 1))
    assert_allclose(lazy.compute().x[..., 0], [[1, 2, np.nan], [3, np.nan, np.nan], [1, 2, 3]])
    with pytest.raises(kf.KalmanError, match=r"one length.*partition 1"):
        lazy.x.compute()


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    """A long table in three files, whose series span them, with some times that are equal."""
    pytest.importorskip("pyarrow")
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("panel")
    days = pd.to_timedelta(rng.integers(0, 9, 40), unit="D")
    table = pd.DataFrame(
        {
            "site": rng.choice(["oslo", "bergen", "bodø"], 40, p=[0.6, 0.3, 0.1]),
            "t": pd.Timestamp("2024-01-01", tz="Europe/Oslo") + days,
            "z": rng.normal(size=40),
            "note": "unread",
        }
    )
    dd.from_pandas(table, npartitions=3).to_parquet(folder)
    return table, dd.read_parquet(folder)


def test_a_long_table_from_parquet(parquet):
    (table, stored), layout = parquet, {"by": "site", "time": "t", "columns": "z"}
    lazy = kf.scan_partitions(LEVEL, stored, kf.diffuse(1), **layout)
    expected = table.sort_values(["site", "t"], kind="stable")
    means = expected.groupby("site").z.expanding().mean().to_numpy()
    frame = lazy.to_frame(["mean"])
    assert list(frame.columns) == ["site", "t", "mean", "mean_sigma"]
    for found in frame.compute(), lazy.compute().to_frame(["mean"]).reset_index():
        ordered = found.sort_values("site", kind="stable")
        assert_allclose(ordered["mean"], means)
        assert list(zip(ordered.site, ordered.t)) == list(zip(expected.site, expected.t))
        assert str(ordered.t.dt.tz) == "Europe/Oslo"


def test_a_long_table_is_smoothed_and_scored(parquet):
    """With no motion the smoothed level is the mean, and the likelihood has a closed form."""
    (table, stored), layout = parquet, {"by": "site", "time": "t", "columns": "z"}
    run, z = (LEVEL, stored, kf.diffuse(1)), table.groupby("site").z
    smoothed = kf.scan_partitions(*run, smooth=True, **layout).to_frame(["mean"]).compute()
    assert_allclose(smoothed["mean"], z.mean()[smoothed.site])
    totals = kf.scan_partitions(*run, keep="log_likelihoods", **layout).log_likelihood.compute()
    n = z.count()
    exact = -((n - 1) * np.log(2 * np.pi) + np.log(n) + n * z.var(ddof=0)) / 2
    assert_allclose(totals.log_likelihood, exact[totals.site])


@pytest.mark.sweep
def test_a_long_table_goes_on_by_id(parquet):
    (table, stored), layout = parquet, {"by": "site", "time": "t", "columns": "z"}
    step = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
    priors = kf.scan_many(LEVEL, table, (0, 1), **layout).last
    track = kf.scan_partitions(step, stored, priors, intervals="D", **layout).compute()
    whole = kf.scan_many(step, table, priors, intervals="D", **layout)
    assert list(track.ids) == ["bergen", "bodø", "oslo"]
    assert_allclose(track.x, whole.x)
    assert_allclose([state.x for state in track.last], [state.x for state in whole.last])
    with pytest.raises(kf.KalmanError, match="no column called 'when'"):
        kf.scan_partitions(LEVEL, stored, (0, 1), by="site", time="when")


@pytest.mark.parametrize("known", [False, True])
def test_categories_are_known_only_if_they_were(known):
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(pd.DataFrame({"id": [*"aabbcc"], "z": 1.0}), 3)
    table = table.categorize("id") if known else table.astype({"id": "category"})
    tracks = kf.scan_partitions(LEVEL, table, (0, 1), by="id", keep=("x", "log_likelihoods"))
    for frame in tracks.to_frame(), tracks.log_likelihood:
        assert frame["id"].cat.known is known
        assert sorted(frame["id"].cat.as_known().cat.categories) == [*"abc"]


@pytest.mark.parametrize(
    "mix", [lambda t: t.shuffle("k"), lambda t: t.set_index("k"), lambda t: t.sort_values("k")]
)
def test_arrays_from_separate_shuffles_are_refused(mix):
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = pd.DataFrame(A, columns=list("abc")).assign(z=Z, k=np.arange(600) % 7)
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        frame = mix(dd.from_pandas(table, npartitions=4))

        def fitted(A, z):
            return kf.fold_partitions(REGRESSION, kf.columns(A, z), kf.diffuse(3)).compute()

        for rows in frame[[*"abc"]].values, frame[[*"abc"]]:
            with pytest.raises(kf.KalmanError, match="separate shuffles"):
                fitted(rows, frame["z"].values)
        rows, held = frame[[*"abcz"]].values, frame.persist()
        assert_least_squares(fitted(rows[:, :-1], rows[:, -1]))
        assert_least_squares(fitted(held[[*"abc"]].values, held["z"].values))


def test_a_frame_is_not_taken_for_many_series():
    with pytest.raises(kf.KalmanError, match="to_dask_array"):
        kf.scan_partitions(LEVEL, frame_columns().fields[0], (0, 1))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.sweep
def test_the_cluster_is_three_processes_on_loopback(client):
    psutil, pids = pytest.importorskip("psutil"), {os.getpid(), *client.run(os.getpid).values()}
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    assert len(pids) == 3
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.sweep
def test_worker_processes_agree_with_one_machine(client):
    packets = kf.columns(da.from_array(A, 50), da.from_array(Z, 50))
    lazy = kf.fold_partitions(REGRESSION, packets, kf.diffuse(3))
    assert_least_squares(lazy.compute(scheduler=client))
    futures = client.scatter([SERIES[:5], SERIES[5:]])
    changing = kf.varying(lambda dt: kf.kalman_linear(**tracker(dt)))
    timed = kf.columns(repeat(0.1), da.from_array(SERIES, 4))
    for step, partitions in (TRACKER, futures), (changing, timed):
        assert_single_machine(kf.scan_partitions(step, partitions, PRIOR).compute(scheduler=client))


@pytest.mark.sweep
def test_an_error_comes_home_with_its_place(client):
    lazy = kf.scan_partitions(LEVEL, [[[2, 2]], [[2, 2], [2, np.inf]]], (0, 1))
    with pytest.raises(kf.KalmanError, match="partition 1, series 1, packet 1") as caught:
        lazy.compute(scheduler=client)
    error = caught.value
    assert (error.partition, error.series, error.index, error.state.x) == (1, 1, 1, 1)


def loaded_by_a_worker_that_dies(parts, folder):
    """Delayed partitions. The first worker to load a third one ends, with the results it holds."""

    def load(part):
        with open(folder / str(os.getpid()), "a") as loads:
            loads.write(".")
            third = loads.tell() == 3
        if third:
            try:
                (folder / "lost").touch(exist_ok=False)
            except FileExistsError:
                return part
            os._exit(1)
        return part

    return [dask.delayed(load)(dask.delayed(part, traverse=False)) for part in parts]


@pytest.mark.sweep
def test_a_regression_survives_a_lost_worker(client, tmp_path):
    parts = [kf.columns(A[k::12], Z[k::12]) for k in range(12)]
    partitions = loaded_by_a_worker_that_dies(parts, tmp_path)
    lazy = kf.fold_partitions(REGRESSION, partitions, kf.diffuse(3))
    assert_least_squares(lazy.compute(scheduler=client))
    assert (tmp_path / "lost").exists()


@pytest.mark.sweep
def test_series_survive_a_lost_worker(client, tmp_path):
    partitions = loaded_by_a_worker_that_dies(np.split(SERIES, 12), tmp_path)
    assert_single_machine(kf.scan_partitions(TRACKER, partitions, PRIOR).compute(scheduler=client))
    assert (tmp_path / "lost").exists()
