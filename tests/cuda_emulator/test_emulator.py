"""The emulator itself: CuPy on it against NumPy and SciPy."""

import numpy as np
import pytest

from ..support import emulated, need
from . import counting

pytestmark = pytest.mark.cuda

# Over a matrix A, vectors u and v of its sides, a positive definite P, a batch T and a sparse S.
ANY = """
u + u * 2 - 1 / u ; A * v ; A[::2, ::-1].T.copy() ; xp.exp(A) ; abs(A) ** 1.5 ; xp.sqrt(u * u + 1)
xp.where(A.real > 0, A, 0) ; A.astype("complex128") ; xp.concatenate([u, v] * 6) ; xp.roll(A, 3, 1)
A.sum() ; A.sum(0) ; A.sum(1) ; T.sum((0, 2)) ; A.mean(0) ; (A.real > 0).sum() ; (A != 0).all()
u.cumsum() ; A.cumsum(0) ; A.cumsum(1) ; u[u.real > 0] ; A[:, xp.arange(3) * 2] ; xp.eye(5)
u @ u ; A @ v ; u @ A ; A.T.conj() @ A ; T @ T.swapaxes(1, 2) ; T @ T[0].T ; xp.linalg.norm(u)
xp.linalg.cholesky(P) ; xp.linalg.solve(P, v) ; xp.linalg.inv(P) ; xp.linalg.eigvalsh(P)
abs(xp.linalg.eigh(P)[1][:, -1]) ; xp.matmul(*xp.linalg.qr(A)) ; svd(A) ; svd(A.T) ; svd(T)
svd(xp.stack([A, A])) if A.dtype.kind == "f" else u ; xp.linalg.eigvalsh(xp.stack([P, 2 * P]))
xp.fft.fft(u) ; xp.fft.ifftn(T) ; xp.fft.fftn(T, axes=(1, 2)) ; xp.fft.fftn(T, axes=(0, 1))
S @ v ; S.T @ u ; S @ P ; S.T.tocsr() @ u ; (S.T @ S).toarray() ; S.tocoo().tocsc().toarray()
S[xp.arange(4) * 3].toarray() ; S[:, 2:9].toarray() ; S[:, xp.arange(4) * 3].toarray()
type(S)(A).toarray()
"""
REAL = """
xp.log1p(abs(A)) ; xp.logaddexp(0, A) ; A.clip(-0.5, v * v) ; xp.copysign(v, A) ; xp.hypot(A, v)
xp.maximum(A, v) ; xp.round(3 * A) ; u.max() ; A.min(0) ; A.max(1) ; u.argmax() ; A.argmin(0)
xp.sort(u) ; xp.sort(A, 0) ; xp.argsort(A) ; xp.searchsorted(xp.sort(u), v) ; xp.nonzero(A > 0)[1]
xp.unique(xp.round(u)) ; xp.bincount(abs(3 * u).astype(int)) ; xp.fft.rfftn(T)
xp.fft.irfftn(xp.fft.rfftn(A), A.shape, (0, 1)) ; xp.fft.irfft(xp.fft.rfft(u)) ; xp.log(u).max()
xp.histogram(u, 4)[0] ; xp.histogram(u.astype(int), 4)[0]
A.astype("f").astype("e") ; xp.maximum(xp.log(u), 0) ; xp.sort(xp.log(u))
(9 * A).astype(int) @ xp.arange(37)
"""


def inputs(dtype, xp, sparse):
    rng = np.random.default_rng(0)

    def draw(*shape):
        real, imag = rng.standard_normal((2, *shape))
        return (real + 1j * imag if dtype in "FD" else real).astype(dtype)

    def svd(A):
        U, s, Vt = xp.linalg.svd(A, full_matrices=False)
        return U * s[..., None, :] @ Vt

    A = draw(1500, 37)
    given = {"A": A, "u": draw(1500), "v": draw(37), "P": A.T.conj() @ A, "T": draw(3, 6, 5)}
    S = sparse.csr_matrix(need("scipy.sparse").csr_matrix(A * (abs(A) > 1)))
    return {"xp": xp, "S": S, "svd": svd} | {name: xp.asarray(a) for name, a in given.items()}


@pytest.mark.parametrize(("dtype", "tol"), [("f", 2e-4), ("d", 1e-12), ("D", 1e-12)])
def test_cupy_agrees_with_numpy(dtype, tol):
    ours = inputs(dtype, emulated(), need("cupyx.scipy.sparse"))
    theirs = inputs(dtype, np, need("scipy.sparse"))
    for line in filter(
        None, (ANY if dtype == "D" else ANY + REAL).replace(" ; ", "\n").split("\n")
    ):
        with np.errstate(all="ignore"):
            actual, expected = eval(line, ours).get(), np.asarray(eval(line, theirs))
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape), line
        scale = np.max(abs(expected.astype(complex)), where=~np.isnan(expected), initial=0)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * scale, err_msg=line)


def test_it_behaves_as_a_device():
    cp = emulated()
    assert cp.isnan(cp.empty(3)).all()
    assert float(cp.full(1, 1e-30, "f")[0] * 1e-10) == 0 < float(cp.full(1, 1e-300)[0] * 1e-10)
    assert cp.linalg.cholesky(cp.array([[4.0, 2], [2, -9]]))[1, 0] == 1
    assert abs(cp.random.standard_normal(10_000, "f").std() - 1) < 0.05
    with cp.cuda.Device(1):
        elsewhere = cp.ones(3)
    with pytest.raises(ValueError):
        elsewhere + 1


def test_it_counts():
    cp = emulated()
    x = cp.ones(1000)
    with cp.cuda.Stream() as stream, counting() as counts:
        float((x + cp.asarray(np.ones(1000))).sum())
    assert (counts.launches, counts.calls, counts.reads, counts.syncs) == (1, 1, 1, 1)
    assert (counts.bytes("uploads"), counts.peak_bytes) == (8000, 2 * 8192)
    assert (counts.operations, len(counts.modules)) == (3, 1)
    assert {event.stream for event in counts.events} == {stream.ptr, None}
