"""Data in Dask blocks, on Dask's threads and on a real cluster of two worker processes."""

import contextlib
import gc
import threading
import tracemalloc
import weakref
from unittest import mock

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._backend.libraries import blocks

from ..support import need

dask, da, distributed = need("dask"), need("dask.array"), need("distributed")
sparse = need("scipy.sparse")

ROWS = (70, 0, 1, 129, 0, 40)  # uneven, and some empty
N = sum(ROWS)


def data(p=8, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((N, p))
    z = A[:, :4] @ [1.0, -1.0, 0.5, 0.5] + 0.5 * rng.standard_normal(N)
    return A, z, rng.uniform(0.5, 2, N)


def chunked(array, rows=ROWS):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def same_solve(make, A, remote, shape, g, **options):
    ours, local = (ax.minimize(make(M), np.zeros(shape), g, **options) for M in (remote, A))
    assert ours.success and local.success and type(ours.x) is np.ndarray
    assert ours.fun == pytest.approx(local.fun, rel=1e-9)
    np.testing.assert_allclose(ours.x, local.x, atol=1e-4 * np.abs(local.x).max())
    assert (ours.gap is None) == (local.gap is None)
    assert ours.nit <= 1.5 * local.nit + 5
    return ours


MODELS = {
    "squares": (losses.LeastSquares, lambda z: z, ()),
    "two targets": (losses.LeastSquares, lambda z: np.c_[z, z * z], (2,)),
    "huber": (lambda A, b, **kw: losses.Huber(A, b, 0.7, **kw), lambda z: z, ()),
    "poisson": (losses.Poisson, lambda z: np.round(np.abs(z)).astype(int), ()),
    "gamma": (losses.Gamma, lambda z: np.exp(z / 3), ()),
    "logsumexp": (lambda A, b, **kw: losses.LogSumExp(A, b, 0.5, **kw), lambda z: z, ()),
    "logistic": (losses.Logistic, lambda z: z > 0, ()),
    "hinge": (losses.SquaredHinge, np.sign, ()),
    "multinomial": (losses.Multinomial, lambda z: np.digitize(z, [-1, 1]), (3,)),
}


class TestThreads:
    def test_a_run_resumes_exactly(self, tmp_path):
        A, z, _ = data()
        arguments = (losses.Logistic(chunked(A), z > 0), np.zeros(8), prox.L1(1))
        for _ in range(2):
            resumed = ax.minimize(*arguments, tol=0, max_iter=2, checkpoint=tmp_path / "run")
        np.testing.assert_array_equal(resumed.x, ax.minimize(*arguments, tol=0, max_iter=4).x)

    @pytest.mark.parametrize("intercept", [False, True])
    @pytest.mark.parametrize("name", MODELS)
    def test_value_and_gradient(self, name, intercept):
        (make, target, outputs), (A, z, w) = MODELS[name], data()
        y = target(np.sort(z))  # so that a block holds one class
        w[:70] = 0
        x = np.random.default_rng(1).standard_normal((8 + intercept, *outputs)) / 3
        f = make(chunked(A), chunked(y, 50), weights=w, intercept=intercept)
        value, grad = make(A, y, weights=w, intercept=intercept).value_and_grad(x)
        assert f(x) == pytest.approx(value, rel=1e-13)
        np.testing.assert_allclose(f.grad(x), grad, atol=1e-13 * np.abs(grad).max())

    @pytest.mark.parametrize("name", [name for name in MODELS if name != "logsumexp"])
    def test_solves_keep_their_structure(self, name):
        (make, target, outputs), (A, z, w) = MODELS[name], data(60)
        A = (A + 5) * np.geomspace(1, 100, 60)
        A[:, 10], A[:, 11] = 3.0, np.arange(N) < 70  # constant, and constant in each block

        def loss(M):
            return make(M, target(z), weights=w, intercept=True)

        same_solve(
            loss,
            A,
            chunked(A),
            (61, *outputs),
            prox.L1(30 * np.geomspace(1, 100, 60).reshape(-1, *[1] * len(outputs))),
        )

    @pytest.mark.parametrize("intercept", [False, True])
    def test_multiple_ridge_and_gap(self, intercept):
        A, z, _ = data(250)

        def loss(M):
            return losses.LeastSquares(M, z, intercept=intercept) / N + losses.Ridge(0.1)

        best = same_solve(loss, A, chunked(A), 250 + intercept, prox.L1(0.1))
        with pytest.warns(ax.ConvergenceWarning):
            early, local = (
                ax.minimize(loss(M), np.zeros(250 + intercept), prox.L1(0.1), max_iter=0)
                for M in (chunked(A), A)
            )
        assert early.gap == pytest.approx(local.gap) and early.gap >= early.fun - best.fun > 0

    @pytest.mark.parametrize("form", ["columns", "unknown", "sparse", "integer", "many"])
    def test_forms_of_blocks(self, form):
        A, z, _ = data(50)
        remote, y = chunked(A), chunked(z > 0)
        if form == "columns":
            remote = da.from_array(A, chunks=(ROWS, 20))
        elif form == "unknown":
            keep = np.arange(N) >= 75
            remote, y, A, z = remote[chunked(keep)], y[chunked(keep)], A[keep], z[keep]
        elif form == "sparse":
            A = A * (np.abs(A) > 0.7)
            remote = chunked(A).map_blocks(sparse.csr_matrix)
        elif form == "integer":
            A = np.round(2 * A).astype(np.int8)
            remote = chunked(A)
        else:
            remote = chunked(A, 12)

        def loss(M):
            return losses.Logistic(M, z > 0 if M is A else y, intercept=True)

        same_solve(loss, A, remote, 51, prox.L1(8.0))

    @pytest.mark.parametrize("of_A", ["float32", "float64"])
    @pytest.mark.parametrize("of_x", ["float32", "float64"])
    def test_precisions(self, of_A, of_x):
        A, z, _ = data()
        f = losses.Logistic(chunked(A.astype(of_A)), z > 0, intercept=True)
        result = ax.minimize(f, np.zeros(9, of_x), prox.L1(3.0))
        local = ax.minimize(losses.Logistic(A, z > 0, intercept=True), np.zeros(9), prox.L1(3.0))
        assert result.success and result.x.dtype == of_x
        np.testing.assert_allclose(result.x, local.x, atol=1e-3)

    def test_bad_input_has_the_local_messages(self):
        A, z, w = data()
        spoilt = np.where(np.arange(N) == 150, np.nan, 1.0)
        mixed = np.where(np.arange(N) < 70, -1, z > 0)  # each block alone is valid
        cases = [
            lambda c: losses.LeastSquares(c(A * spoilt[:, None]), z),
            lambda c: losses.LeastSquares(c(A), c(z * spoilt)),
            lambda c: losses.LeastSquares(c(A), z[1:]),
            lambda c: losses.LeastSquares(c(z), z),
            lambda c: losses.LeastSquares(c(A), z, c(w - 0.6)),
            lambda c: losses.LeastSquares(c(A), z, np.c_[w, w])(np.zeros(8)),
            lambda c: losses.LeastSquares(c(A), z)(np.zeros(9)),
            lambda c: losses.LeastSquares(c(A), np.c_[z, z])(np.zeros(8)),
            lambda c: losses.Logistic(c(A), c(mixed)),
            lambda c: losses.Logistic(c(A), c(z)),
            lambda c: losses.Poisson(c(A), c(z)),
            lambda c: losses.Huber(c(A), c(z + 1j)),
            lambda c: losses.LogSumExp(c(A), z, weights=0 * w),
            lambda c: losses.Multinomial(c(A), c(np.arange(N) + np.isnan(spoilt) / 2)),
            lambda c: losses.Multinomial(c(A), c(np.arange(N) // 100))(np.zeros((8, 2))),
        ]
        for case in cases:
            with pytest.raises((ValueError, TypeError)) as local:
                case(np.asarray)
            with pytest.raises(local.type) as ours:
                case(chunked)
            assert str(ours.value) == str(local.value)

    def test_a_dask_x0_is_refused(self):
        A, z, _ = data()
        for f in (losses.LeastSquares(chunked(A), z), losses.LeastSquares(A, z), losses.Ridge(1.0)):
            with pytest.raises(TypeError, match="x0 is a Dask array"):
                ax.minimize(f, da.zeros(8))

    def test_one_pass_to_check_and_one_for_each_evaluation(self):
        (A, z, _), reads, alive = data(), [], []

        def read(block):
            block = block.copy()
            reads.append(weakref.ref(block))
            return block

        source = chunked(A, 60).map_blocks(read, meta=A[:0])
        f = losses.Logistic(source, z > 0)
        assert len(reads) == 4
        f.value_and_grad(np.ones(8))
        alive = [block for block in reads if block() is not None]
        assert (len(reads), alive) == (8, [])

    def test_blocks_use_the_kernels_on_one_thread(self, monkeypatch):
        need("numba")
        from adprox_xp._backend import matrices, threads
        from adprox_xp._backend.cpu import products

        seen = []

        def split(*arguments):
            seen.append((threads.thread_count(), threading.current_thread()))
            return threads.split(*arguments)

        monkeypatch.setenv("NUMBA_NUM_THREADS", "4")
        monkeypatch.setenv("ADPROX_XP_KERNELS", "1")
        monkeypatch.setattr(matrices.dense, "KERNEL_SIZE", 1)
        monkeypatch.setattr(products, "split", split)
        A, z, _ = data()
        grad = losses.LeastSquares(chunked(A), z).grad(np.ones(8))
        np.testing.assert_allclose(grad, A.T @ (A.sum(axis=1) - z))
        assert [count for count, _ in seen] == [1] * 4 and threads.thread_count() == 4

    @pytest.mark.parametrize("store", ["npy", "zarr", "hdf5"])
    def test_streams_from_disk(self, store, tmp_path):
        rng = np.random.default_rng(0)
        A = rng.standard_normal((32_000, 100))
        b = A[:, 0] + rng.standard_normal(len(A))
        source = chunked(A, 2000)
        with contextlib.ExitStack() as stack:
            if store == "npy":
                da.to_npy_stack(tmp_path, source)
                source = da.from_npy_stack(tmp_path, mmap_mode="r")
            elif store == "zarr":
                need("zarr")
                source.to_zarr(tmp_path / "A.zarr")
                source = da.from_zarr(tmp_path / "A.zarr")
            else:
                file = stack.enter_context(need("h5py").File(tmp_path / "A.h5", "w"))
                source = chunked(file.create_dataset("A", data=A), 2000)
            stack.enter_context(dask.config.set(num_workers=1))
            tracemalloc.start()
            stack.callback(tracemalloc.stop)
            ours = ax.minimize(losses.LeastSquares(source, b), np.zeros(100), prox.L1(500.0))
            assert tracemalloc.get_traced_memory()[1] < A.nbytes / 2
        local = ax.minimize(losses.LeastSquares(A, b), np.zeros(100), prox.L1(500.0))
        np.testing.assert_allclose(ours.x, local.x, atol=1e-8)


def same_fit(name, X, A, y, **options):
    need("sklearn")
    from adprox_xp import estimators

    w = np.linspace(1, 2, N)
    ours = getattr(estimators, name)(**options).fit(X, chunked(y, 100), chunked(w))
    local = getattr(estimators, name)(**options).fit(A, y, w)
    np.testing.assert_allclose(ours.coef_, local.coef_, atol=1e-5)
    assert ours.score(X, chunked(y)) == pytest.approx(local.score(A, y), rel=1e-5)
    assert type(ours.predict(X)) is np.ndarray and ours.n_features_in_ == A.shape[1]
    return ours


@pytest.mark.parametrize(
    "name, target, options",
    [
        ("Lasso", lambda z: z, {"alpha": 0.1}),
        ("ElasticNet", lambda z: np.c_[z, -z], {"alpha": 0.1}),
        ("LogisticRegression", lambda z: np.where(z > 0, "a", "b"), {"class_weight": "balanced"}),
        ("LogisticRegression", lambda z: np.digitize(z, [-1, 1]), {"C": 0.1}),
        ("GeneralizedLinearModel", lambda z: z, {"loss": losses.Huber}),
        ("GeneralizedLinearModelCV", np.abs, {"loss": losses.Poisson, "alphas": [1, 0.1], "cv": 2}),
        ("LassoCV", lambda z: z, {"alphas": 3, "cv": 2}),
        ("LogisticRegressionCV", lambda z: z > 0, {"Cs": [0.01, 1], "cv": 2}),
    ],
)
def test_estimators(name, target, options):
    A, z, _ = data()
    fitted = same_fit(name, chunked(A), A, target(z), **options)
    unknown = chunked(A)[chunked(z > 0)]
    assert len(fitted.predict(unknown)) == np.sum(z > 0)
    with pytest.raises(ValueError, match="X contains NaN"):
        fitted.predict(chunked(A * np.nan))


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "silence_logs": 50}
    with distributed.LocalCluster(
        host="127.0.0.1", dashboard_address=None, scheduler_kwargs=NO_DASHBOARD, **options
    ) as cluster:
        yield cluster


# Without a dashboard, the scheduler still opens an HTTP port: any free one on this host.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def persisted(array, rows=ROWS):
    array = (chunked(array, rows) * 1).persist()
    distributed.wait(array)
    return array


def coupled_fits(remote, A, z, w):
    """Those whose objective, or whose method, is no sum over the blocks."""
    est, time, event = need("adprox_xp.estimators"), np.round(np.exp(-z), 1), w > 0.8

    def cox(M):
        return losses.Cox(M, time if M is A else chunked(time, 50), event, weights=w)

    ours, local = (ax.minimize(cox(M), np.zeros(A.shape[1]), prox.L1(20.0)) for M in (remote, A))
    assert ours.certificate == "duality gap" and ours.fun == pytest.approx(local.fun, rel=1e-9)
    ours, local = (est.QuantileRegressor(alpha=0.02).fit(M, z, w) for M in (remote, A))
    np.testing.assert_allclose(ours.predict(remote), local.predict(A), atol=1e-6)


class TestCoupledRows:
    @pytest.mark.parametrize("form", ["dense", "sparse", "integers"])
    def test_as_on_local_data(self, form):
        A, z, w = data(50)
        A = np.round(A * 3) + 100 * (np.arange(50) == 3)
        A[:, 5], w[:70] = 7, 0
        remote = chunked(A.astype(int) if form == "integers" else A)
        coupled_fits(remote.map_blocks(sparse.csr_matrix) if form == "sparse" else remote, A, z, w)

    @pytest.mark.parametrize("dtype", ["float64", "float32"])
    def test_the_graphical_lasso(self, dtype):
        est, (A, z, _) = need("adprox_xp.estimators"), data()
        A = np.c_[A + 1000, z].astype(dtype)
        ours, local = (est.GraphicalLasso(0.1).fit(M) for M in (chunked(A), A))
        assert ours.precision_.dtype == dtype
        np.testing.assert_allclose(ours.precision_, local.precision_, atol=1e-5)
        np.testing.assert_allclose(ours.mahalanobis(chunked(A)), local.mahalanobis(A), 1e-4)

    def test_no_more_than_a_vector_comes_back(self, monkeypatch):
        (A, z, w), gather, sizes = data(50), blocks.Runner.gather, []

        def measured(self, tasks):
            parts = gather(self, tasks)
            sizes.extend(part.size for part in parts if getattr(part, "ndim", 0) == 2)
            return parts

        monkeypatch.setattr(blocks.Runner, "gather", measured)
        f = losses.Cox(chunked(A), np.exp(-z), w > 0.8)
        assert ax.minimize(f, np.zeros(50), prox.SquaredL2(1e-3)).success and not sizes

    def test_refusals(self):
        need("pyarrow")
        est, (A, z, w) = need("adprox_xp.estimators"), data()
        with pytest.raises(TypeError, match="a batch cannot take"):
            ax.minimize(losses.Cox(chunked(A), z, w > 1), np.zeros((3, 8)), batch_axis=0)
        with pytest.raises(TypeError, match="precomputed covariance in Dask"):
            est.GraphicalLasso(covariance="precomputed").fit(da.eye(3))
        A[200, 1] = np.nan
        frame = need("dask.dataframe").from_pandas(need("pandas").DataFrame(A).add_prefix("x"), 2)
        with pytest.raises(ValueError, match="in column 'x1'"):
            losses.LeastSquares(frame, z)
        for fit in (est.GraphicalLasso().fit, est.QuantileRegressor().fit):
            with pytest.raises(ValueError, match="NaN"):
                fit(chunked(A), z)


class TestCluster:
    def test_coupled_rows(self, client):
        A, z, w = data()
        coupled_fits(persisted(A, 120), A, z, w)

    @pytest.mark.parametrize("form", ["persisted", "local", "sparse", "disk"])
    def test_matches_the_local_answer(self, client, form, tmp_path):
        A, z, w = data(60)
        remote = chunked(A) if form == "local" else persisted(A)
        if form == "sparse":
            remote = remote.map_blocks(sparse.csr_matrix).persist()
        elif form == "disk":
            da.to_npy_stack(tmp_path, remote)
            remote = da.from_npy_stack(tmp_path)

        def loss(M):
            y = z > 0 if M is A else chunked(z > 0, 100)
            return losses.Logistic(M, y, w, intercept=True)

        assert loss(remote).A.runner.client is client
        assert same_solve(loss, A, remote, 61, prox.L1(10.0)).gap is not None

    def test_an_estimator(self, client):
        A, z, _ = data()
        same_fit("Lasso", persisted(A).map_blocks(sparse.csr_matrix), A, z, alpha=0.1)

    def test_no_key_is_given_two_tasks(self, client):
        """The scheduler warns of that, if it has not yet forgotten the first."""
        Z = da.random.default_rng(0).standard_normal((N, 8), chunks=(N // 2, 8))
        X = (Z - Z.mean(0)) / Z.std(0)
        held = client.compute(X, optimize_graph=False)  # so that it knows every key of X
        distributed.wait(held)
        with mock.patch.object(distributed.scheduler.logger, "warning") as warning:
            grad = losses.LeastSquares(X, X[:, 0]).grad(np.zeros(8))
        np.testing.assert_allclose(grad, -held.result().T @ held.result()[:, 0])
        assert "run_spec" not in str(warning.call_args_list)

    @pytest.mark.parametrize("form", ["persisted", "sorted"])
    def test_a_frame(self, client, form):
        need("pyarrow")
        A, z, _ = data()
        frame = need("pandas").DataFrame(A).add_prefix("x").assign(x7=A[:, 7] > 0, z=z)
        remote = need("dask.dataframe").from_pandas(frame, npartitions=2).persist()
        remote = remote.sort_values("z") if form == "sorted" else remote
        f = losses.LeastSquares(remote.drop(columns="z"), remote["z"])
        del remote  # the loss must keep the workers' data alive
        gc.collect()
        A[:, 7] = A[:, 7] > 0
        assert f.A.runner.client is client
        np.testing.assert_allclose(f.grad(np.ones(8)), A.T @ (A.sum(axis=1) - z))

    def test_the_same_bits_on_every_call_and_scheduler(self, cluster):
        A, z, _ = data()
        x = np.linspace(-1, 1, 8)
        value, grad = losses.Huber(chunked(A, 12), z).value_and_grad(x)
        with distributed.Client(cluster, set_as_default=False) as client:
            f = losses.Huber(client.persist(chunked(A, 12)), z)
            assert f.A.runner.client is client
            for _ in range(5):
                ours = f.value_and_grad(x)
                assert ours[0] == value and np.array_equal(ours[1], grad)

    def test_one_round_an_iteration_and_nothing_grows_or_moves(self, client, cluster, monkeypatch):
        rng = np.random.default_rng(0)
        A = rng.standard_normal((40_000, 20))
        f = losses.Logistic(persisted(A, 10_000), rng.random(len(A)) < 0.5)
        scheduler, graphs, sizes, gather = cluster.scheduler, [], [], blocks.Runner.gather

        def counted(self, tasks):
            graphs.append(len(tasks.graph))
            return gather(self, tasks)

        def record(state):
            spans = scheduler.extensions["spans"].spans.values()
            sizes.append((len(scheduler.tasks), sum(len(span.groups) for span in list(spans))))

        def received(dask_worker):
            """Since the last call. The log's times are corrected by a noisy estimate of lag."""
            log = dask_worker.transfer_incoming_log
            sizes = [size for entry in log for size in entry["keys"].values()]
            log.clear()
            return sizes

        monkeypatch.setattr(blocks.Runner, "gather", counted)
        monkeypatch.setattr(blocks, "FAN_IN", 3)  # so that the tree has tasks of its own
        client.run(received)  # building f took each block of labels to its block of A
        options = {"tol": 0, "max_iter": 40, "callback": record}
        result = ax.minimize(f, np.ones(20), method=ax.rules.Fixed(1e-6), **options)
        # Four blocks, each with its target and its task, and two tasks that merge.
        assert result.nit == 40 and len(graphs) <= 43 and set(graphs) == {14}
        tasks, groups = zip(*sizes, strict=True)
        assert max(tasks[20:]) <= min(tasks) + 15 and groups[-1] == groups[0]
        moved = [size for part in client.run(received).values() for size in part]
        assert max(moved, default=0) < 1000

    def test_an_error_arrives_with_its_cause(self, client, tmp_path):
        (A, z, _), path = data(), tmp_path / "present"

        def read(block):
            try:
                path.read_text()
            except OSError as error:
                raise RuntimeError("the source is gone") from error
            return block

        path.touch()
        f = losses.Huber(chunked(A).map_blocks(read, meta=A[:0]), z)
        with pytest.raises(RuntimeError, match="the source is gone") as caught:
            ax.minimize(f, np.zeros(8), callback=lambda state: path.unlink(missing_ok=True))
        assert isinstance(caught.value.__cause__, FileNotFoundError)
        A[200, 0] = np.inf
        with pytest.raises(ValueError, match="A contains NaN or infinity"):
            losses.Huber(chunked(A), z)

    def test_ending_a_worker_changes_no_bit(self, client, cluster):
        A, z, _ = data(60)
        remote, ended = persisted(A, 30), []
        f = losses.Logistic(remote, z > 0, intercept=True)
        calm = ax.minimize(f, np.zeros(61), prox.L1(10.0))

        def end_a_worker(state):
            if not ended:
                holder = next(iter(client.who_has(remote).values()))[0]
                ended.extend(n for n in cluster.workers.values() if n.worker_address == holder)
                ended[0].process.process._process.kill()

        shaken = ax.minimize(f, np.zeros(61), prox.L1(10.0), callback=end_a_worker)
        assert ended and shaken.nit == calm.nit > 1 and shaken.gap == calm.gap
        assert np.array_equal(shaken.x, calm.x)
