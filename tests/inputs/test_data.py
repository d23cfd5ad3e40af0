"""Data as users bring it. What a loss reads an estimator reads, and they refuse alike."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._backend import matrices

from ..support import host, load_backend, need

pd, sparse = need("pandas"), need("scipy.sparse")
need("sklearn")
estimators = need("adprox_xp.estimators")

N = 60
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "size": rng.standard_normal(N),
        "rooms": rng.integers(0, 4, N),
        "town": rng.choice(["Ely", "Rye", "Wem"], N),
    }
)
DUMMIES = pd.get_dummies(TABLE, drop_first=True)
A = DUMMIES.to_numpy(float)
B = A @ [1.0, 0.5, -2.0, 0.0] + 0.1 * rng.standard_normal(N)


def partitioned(frame, parts=3):
    need("pyarrow")
    return need("dask.dataframe").from_pandas(frame, npartitions=parts)


def labelled(array):
    return need("xarray").DataArray(array)


def by_columns(frame):
    return {name: frame[name].tolist() for name in frame}


def solved(A, b=B, weights=None, x0=None):
    f = losses.LeastSquares(A, b, weights=weights, intercept=True)
    result = ax.minimize(f, np.zeros(5) if x0 is None else x0, prox.L1(0.05 * N), tol=1e-13)
    return host(result.x)[:-1]


def fitted(X, y=B, weights=None):
    return host(estimators.Lasso(0.05, tol=1e-13).fit(X, y, weights).coef_)


both = pytest.mark.parametrize("solve", [solved, fitted])

FORMS = {
    "dummies": lambda: DUMMIES,
    "nullable": lambda: DUMMIES.convert_dtypes(),
    "arrow columns": lambda: need("pyarrow") and DUMMIES.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda: DUMMIES.astype({"rooms": "category"}),
    "objects": lambda: DUMMIES.to_numpy(),
    "sparse dummies": lambda: pd.get_dummies(TABLE, drop_first=True, sparse=True),
    "sparse, with gaps of 1": lambda: DUMMIES.astype(float).astype(pd.SparseDtype(float, 1.0)),
    "polars": lambda: need("polars").DataFrame(by_columns(DUMMIES)),
    "arrow": lambda: need("pyarrow").table(by_columns(DUMMIES)),
    "xarray": lambda: labelled(A),
    "dask frame": lambda: partitioned(DUMMIES.convert_dtypes()),
    "dask sparse": lambda: partitioned(DUMMIES.astype(float).astype(pd.SparseDtype(float, 0.0))),
    "xarray on dask": lambda: labelled(need("dask.array").from_array(A, chunks=(25, 2))),
}


@both
@pytest.mark.parametrize("form", FORMS)
def test_a_matrix(solve, form):
    np.testing.assert_allclose(solve(FORMS[form]()), solved(A), atol=1e-5)


COLUMNS = {
    "nullable": lambda v: pd.Series(v).convert_dtypes(),
    "objects": lambda v: v.astype(object),
    "sparse": lambda v: pd.Series(v).astype(pd.SparseDtype(v.dtype, 0)),
    "dask": lambda v: partitioned(pd.Series(v).convert_dtypes(), 2),
    "xarray on dask": lambda v: labelled(need("dask.array").from_array(v, chunks=25)),
}


@both
@pytest.mark.parametrize("matrix", ["dummies", "dask frame"])
@pytest.mark.parametrize("form", COLUMNS)
def test_a_target_and_weights(solve, matrix, form):
    weights, column = np.arange(N) % 3, COLUMNS[form]
    ours = solve(FORMS[matrix](), column(B), column(weights))
    np.testing.assert_allclose(ours, solved(A, B, weights), atol=1e-5)


@pytest.mark.parametrize("form", ["dummies", "nullable", "sparse dummies"])
def test_a_frame_as_k(form):
    f = losses.MaskedLeastSquares(np.arange(4.0))
    ours, plain = (ax.minimize(f, np.zeros(4), h=prox.L1(0.02), K=K) for K in (FORMS[form](), A))
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-3)


@pytest.mark.parametrize("form", ["dummies", "sparse dummies"])
def test_a_frame_takes_the_library_and_precision_of_the_target(on, form):
    f = losses.LeastSquares(FORMS[form](), on(B))
    on.check(f.grad(on(np.zeros(4))), -A.T @ B)
    assert matrices.is_sparse(f.A.A) == (form != "dummies" and on.name != "strict")


@both
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (lambda: TABLE, "column 'town' of [AX] must hold numbers"),
        (lambda: TABLE.astype({"town": "category"}), "column 'town'"),
        (lambda: TABLE.to_numpy(), "column 2 of"),
        (lambda: partitioned(TABLE), "column 'town'"),
        (lambda: need("polars").DataFrame(by_columns(TABLE)), "column 'town'"),
        (lambda: DUMMIES.assign(sold=pd.Timestamp(0)), "column 'sold'.*datetime"),
        (lambda: DUMMIES.assign(sold=pd.Timestamp(0, tz="UTC")), "column 'sold'"),
        (lambda: DUMMIES.convert_dtypes().shift(), "NaN or infinity, in column 'size'"),
        (lambda: DUMMIES.assign(lift=pd.array([None, True] * 30)), "NaN.*column 'lift'"),
        (lambda: DUMMIES.assign(age=pd.arrays.SparseArray([np.nan, 1] * 30)), "'age'.*NaN"),
        (lambda: np.ma.masked_less(A, 0), "masked"),
    ],
)
def test_a_refusal_names_the_column(solve, frame, message):
    with pytest.raises(ValueError, match=message):
        solve(frame())


def test_a_sparse_frame_stays_sparse():
    frame = pd.DataFrame.sparse.from_spmatrix(sparse.eye(10**5, 50, format="csc")).fillna(0)
    assert losses.LeastSquares(frame, np.ones(10**5)).A.A.nnz == 50


def test_masked_labels_are_refused():
    labels = np.ma.masked_equal(np.arange(N) % 3, 2)
    model = estimators.LogisticRegression().fit(A, labels.data)
    for use in (model.fit, model.score, lambda _, groups: prox.GroupL1(1, groups)):
        with pytest.raises(ValueError, match=r"(y|groups) has masked entries"):
            use(A, labels)


class TestDask:
    @pytest.mark.parametrize("form", ["dask frame", "dask sparse", "xarray on dask"])
    def test_the_blocks_are_never_joined(self, form, monkeypatch):
        seen, original = set(), matrices.base.Matrix.__init__

        def spy(self, raw, *others):
            seen.add((raw.shape[0], sparse.issparse(raw)))
            original(self, raw, *others)

        monkeypatch.setattr(matrices.base.Matrix, "__init__", spy)
        solved(FORMS[form]())
        estimators.Lasso(0.05).fit(X := FORMS[form](), B).predict(X)
        assert 20 <= max(seen)[0] <= 25 and max(seen)[1] == (form == "dask sparse")

    def test_names_and_text_labels(self):
        frame = partitioned(TABLE)
        frame = frame[frame["rooms"] > 0]  # whose partitions have unknown lengths
        ours, local = (
            estimators.LogisticRegression().fit(rows[["size", "rooms"]], rows["town"])
            for rows in (frame, frame.compute())
        )
        assert list(ours.feature_names_in_) == ["size", "rooms"]
        np.testing.assert_allclose(ours.coef_, local.coef_, atol=1e-4)
        with pytest.raises(ValueError, match="same order"):
            ours.predict(frame[["rooms", "size"]])

    @pytest.mark.parametrize("form", ["dask frame", "dask sparse"])
    def test_a_search(self, form):
        ours, local = (estimators.LassoCV(alphas=3, cv=2).fit(X, B) for X in (FORMS[form](), A))
        np.testing.assert_allclose(ours.mse_path_, local.mse_path_, rtol=1e-3)

    def test_k_is_not_collected(self):
        with pytest.raises(TypeError, match=r"K is in Dask's blocks.*K\.compute\(\)"):
            ax.minimize(None, np.zeros(4), h=prox.L1(1), K=partitioned(DUMMIES))


class TestJax:
    @pytest.fixture
    def jax(self):
        load_backend("jax")
        need("jax.experimental.sparse")
        return need("jax")

    @staticmethod
    def untidy(jax, A):
        """With each entry in two halves, and some padding."""
        tidy = jax.experimental.sparse.BCOO.fromdense(A, nse=np.count_nonzero(A) + 3)
        twice = [jax.numpy.concatenate([part, part]) for part in (tidy.data / 2, tidy.indices)]
        return type(tidy)(tuple(twice), shape=A.shape)

    @both
    @pytest.mark.parametrize("form", ["BCSR", "untidy"])
    def test_a_solve(self, jax, solve, form):
        M = self.untidy(jax, A) if form == "untidy" else jax.experimental.sparse.BCSR.fromdense(A)
        options = {"x0": jax.numpy.zeros(5)} if solve is solved else {}
        np.testing.assert_allclose(solve(M, jax.numpy.asarray(B), **options), solved(A), atol=1e-5)

    def test_rows_columns_and_spreads(self, jax):
        dense, weights = np.c_[A, 1e9 + B], np.arange(N) % 3.0
        matrix = matrices.as_matrix(self.untidy(jax, dense)).prepared(float)
        index = np.array([3, 0, 3])
        np.testing.assert_array_equal(matrix.taken(index, 0).todense(), dense[index])
        np.testing.assert_array_equal(matrix.columns(index).raw.todense(), dense[:, index])
        centred = dense - np.average(dense, 0, weights)
        np.testing.assert_allclose(matrix.spreads(weights, True)[0], weights @ centred**2)
        np.testing.assert_allclose(matrix.spreads(weights, False)[0], weights @ dense**2)

    def test_a_matrix_far_too_large_to_be_dense(self, jax):
        n = 300_000
        M = jax.experimental.sparse.BCOO.from_scipy_sparse(sparse.eye(n))
        grad = losses.LeastSquares(M, jax.numpy.ones(n)).grad(jax.numpy.zeros(n))
        np.testing.assert_array_equal(grad, -1)
        with pytest.raises(TypeError, match="b must be a dense array; got a sparse BCOO"):
            losses.LeastSquares(M, M)

    def test_under_jit_and_grad(self, jax):
        M = jax.experimental.sparse.BCOO.fromdense(A)

        def total(entries, dense):
            own = type(M)((entries, M.indices), shape=M.shape)
            f = losses.LeastSquares(own.todense() if dense else own, jax.numpy.asarray(B))
            return ax.minimize(f, jax.numpy.zeros(4), prox.L1(3.0), tol=1e-13).x.sum()

        ours = jax.jit(jax.grad(total), static_argnums=1)(M.data, False)
        np.testing.assert_allclose(ours, jax.grad(total)(M.data, True), atol=1e-6)


class TestTorchModes:
    @pytest.fixture
    def torch(self):
        return need("torch")

    @staticmethod
    def works(torch, A, b):
        x0 = torch.zeros(4)
        with_autodiff = ax.minimize(lambda x: ((x[None] @ torch.eye(4) - 0.1) ** 2).sum(), x0)
        return [
            ax.minimize(losses.LeastSquares(A, b), x0, prox.L1(3)).x,
            with_autodiff.x,
            ax.minimize(losses.Quadratic(torch.eye(4), b[:4]), x0, h=prox.L1(0.1), K=A).x,
            next(ax.iterate(losses.LeastSquares(A, b), x0)).x,
            losses.Logistic(A, b > 0).grad(x0),
            prox.Affine(A[:2], b[:2]).prox(x0),
            estimators.LassoCV(alphas=3, cv=2).fit(A, b).predict(A),
        ]

    def test_autocast_changes_nothing(self, torch):
        data = torch.tensor(A).float(), torch.tensor(B).float()
        expected = self.works(torch, *data)
        with torch.autocast("cpu"):
            ours = self.works(torch, *data)
            assert (data[0].T @ data[0]).dtype == torch.bfloat16
        torch.testing.assert_close(ours, expected, rtol=0, atol=0)

    @pytest.mark.parametrize("is_inside", [False, True])
    def test_data_from_inference_mode(self, torch, is_inside):
        expected = self.works(torch, torch.tensor(A).float(), torch.tensor(B).float())
        with torch.inference_mode():
            M, b = torch.tensor(A).float(), torch.tensor(B).float()
        with torch.inference_mode(is_inside):
            torch.testing.assert_close(self.works(torch, M, b), expected)
            with pytest.raises(RuntimeError, match=r"f uses a tensor.*torch\.inference_mode"):
                ax.minimize(lambda x: ((M @ x - b) ** 2).sum(), torch.zeros(4))

    @pytest.mark.parametrize("mode", ["autocast", "inference_mode"])
    def test_the_derivative_of_a_solution(self, torch, mode):
        def slope(M):
            strength, b = (torch.tensor(v).float().requires_grad_() for v in (3.0, B))
            f, g = losses.LeastSquares(M, b), prox.L1(strength)
            result = ax.minimize(f, torch.zeros(4), g, differentiable=True)
            return torch.autograd.grad(result.x.sum() + result.fun, (strength, b))

        with torch.inference_mode(mode == "inference_mode"):
            M = torch.tensor(A).float()
        with torch.autocast("cpu", enabled=mode == "autocast"):
            ours = slope(M)
        torch.testing.assert_close(ours, slope(torch.tensor(A).float()))
