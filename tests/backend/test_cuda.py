"""The CuPy path: all that can be checked with no device, and the same checks on one if found."""

import ast
import ctypes
import re
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

import adprox_xp
from adprox_xp import _problem, losses, minimize, prox
from adprox_xp._backend.cuda import launch
from adprox_xp._backend.primitives.vectors import Shrink, Vectors, vectors_for
from adprox_xp._methods.splitting import method

from ..support import Place, check_splitting, host, load_backend, missing, need, planted_lasso

STEP = 0.3
TIMEOUT = 60


@pytest.mark.parametrize("architecture", ["sm_75", "sm_90", "sm_120"])
def test_nvrtc_compiles_the_kernels(architecture):
    need("cupy")
    try:
        # RawModule.compile needs a driver; this binding does not.
        from cupy.cuda import nvrtc

        supported = nvrtc.getSupportedArchs()
    except (ImportError, RuntimeError):
        missing("NVRTC")
    if int(architecture[3:]) not in supported:
        missing(f"NVRTC for {architecture}")
    program = nvrtc.createProgram(launch.source(), "kernels.cu", [], [])
    try:
        for name in launch.KERNEL_NAMES:
            nvrtc.addNameExpression(program, name)
        try:
            nvrtc.compileProgram(program, [f"-arch={architecture}", "--std=c++17", "-ftz=true"])
        except nvrtc.NVRTCError:
            pytest.fail(nvrtc.getProgramLog(program))
        binary = nvrtc.getCUBIN(program)
        for name in launch.KERNEL_NAMES:
            assert nvrtc.getLoweredName(program, name).encode() in binary
    finally:
        nvrtc.destroyProgram(program)


def symbol(name):
    return "run_" + re.sub(r"\W", "_", name)


def pack(declaration, value, real):
    """CuPy packs an argument by its own type and never looks at the signature, so look here."""
    kind = declaration.removeprefix("const ").rpartition(" ")[0]
    dtype = {"T": real, "double": np.float64, "long long": np.int64}[kind.rstrip("*")]
    if kind.endswith("*"):
        assert isinstance(value, np.ndarray), declaration
        assert value.dtype == dtype and value.flags.c_contiguous, declaration
        return np.array(value.ctypes.data, np.uintp)
    assert type(value) is dtype, declaration
    return np.array(value)


class ShimModule:
    """Stands in for `cupy.RawModule`, on NumPy arrays."""

    def __init__(self, library):
        self.library, self.launches, self.hung = library, 0, False

    def get_function(self, name):
        base, real = re.fullmatch(r"(\w+)<(\w+)>", name).groups()
        real = {"float": np.float32, "double": np.float64}[real]
        signature = re.search(rf"__global__ void {base}\((.*?)\)", launch.source(), re.DOTALL)[1]
        declarations = [" ".join(part.split()) for part in signature.split(",")]
        function = getattr(self.library, symbol(name))

        def kernel(grid, block, arguments):
            assert not self.hung, "an earlier kernel is still running"
            assert grid[0] > 0 and block[0] in range(32, 1025, 32)
            packed = [pack(d, a, real) for d, a in zip(declarations, arguments, strict=True)]
            pointers = (ctypes.c_void_p * len(packed))(*(p.ctypes.data for p in packed))
            self.alive = (arguments, packed)  # for a kernel that outlasts the timeout
            # A thread that misses a barrier would hang the test run.
            thread = threading.Thread(target=function, args=(*grid, *block, pointers), daemon=True)
            thread.start()
            thread.join(TIMEOUT)
            self.hung = thread.is_alive()
            assert not self.hung, f"{name} did not finish"
            self.launches += 1

        return kernel


@pytest.fixture(scope="session")
def shim_module(tmp_path_factory):
    if shutil.which("g++") is None:
        missing("g++")
    folder = tmp_path_factory.mktemp("shim")

    def build(text, name):
        flags = ["-std=c++20", "-O1", "-ffp-contract=off", "-pthread", "-shared", "-fPIC"]
        command = ["g++", *flags, "-x", "c++", "-", "-o", str(folder / name)]
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)

    entries = [
        f'extern "C" void {symbol(name)}(int g, int b, void** a) {{ launch({name}, g, b, a); }}'
        for name in launch.KERNEL_NAMES
    ]
    header = Path(__file__).with_name("cuda_shim.h").read_text()
    built = build("\n".join([header, launch.source(), *entries]), "kernels.so")
    if built.returncode and build("#include <barrier>\nstd::barrier<> b(1);", "cxx.so").returncode:
        missing("a g++ with C++20")
    assert built.returncode == 0, built.stderr
    return ShimModule(ctypes.CDLL(str(folder / "kernels.so")))


@pytest.fixture
def shim(shim_module, monkeypatch):
    monkeypatch.setattr(launch, "_module", lambda: shim_module)
    monkeypatch.setattr(launch, "MAX_BLOCKS", 3)  # so that short vectors need the stride loop
    return shim_module


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(params=["shim", "device"])
def at(request, dtype):
    """Makes arrays that `CudaVectors` can work on."""
    if request.param == "device":
        return Place(load_backend("cupy"), dtype)
    request.getfixturevalue("shim")
    return Place(load_backend("numpy"), dtype)


def random_vectors(count, n, dtype):
    return np.random.default_rng(n).standard_normal((count, n)).astype(dtype)


def compare_step(at, x, grad, g):
    placed = Shrink(*(at(p) if isinstance(p, np.ndarray) else p for p in g))
    with np.errstate(invalid="ignore"):
        expected = Vectors().forward_backward(x, grad, STEP, g)
    at.check(launch.CudaVectors().forward_backward(at(x), at(grad), STEP, placed), expected)


@pytest.mark.parametrize("n", [1, 33, 256, 257, 2001])
def test_every_length(at, n):
    data = random_vectors(4, n, at.dtype)
    compare_step(at, *data[:2], Shrink(0.2, 0.7, -0.5, 0.9))
    kernels, placed = launch.CudaVectors(), [at(v) for v in data]
    at.check(kernels.forward(*placed[:2], STEP), data[0] - STEP * data[1])
    norms = kernels.norms(*placed, STEP, others=[at(2.5)])
    assert all(type(value) is float for value in norms)
    np.testing.assert_allclose(norms, [*Vectors().norms(*data, STEP), 2.5], rtol=100 * at.eps)


@pytest.mark.parametrize("fields", [*([name] for name in Shrink._fields), Shrink._fields], ids=str)
def test_array_parameters(at, fields):
    x, grad, *rest = random_vectors(6, 301, at.dtype)
    l1, l2, lower, upper = np.abs(rest)
    l1[::7] = l2[::11] = lower[::3] = upper[::5] = np.inf
    per_entry = Shrink(l1, l2, -lower, upper)._asdict()
    compare_step(
        at, x, grad, Shrink(0.2, 0.7, -0.5, 0.9)._replace(**{f: per_entry[f] for f in fields})
    )


@pytest.mark.parametrize(
    "g", [Shrink(), Shrink(l1=np.inf), Shrink(lower=0.0), Shrink(1.0, 1.0, -1.0, 1.0)]
)
def test_non_finite_entries_and_bounds(at, g):
    x, grad = random_vectors(2, 35, at.dtype)
    x[3], grad[8], grad[20], grad[34] = np.nan, np.nan, np.inf, -np.inf
    compare_step(at, x, grad, g)


def test_nan_reaches_the_norms_that_read_it(at):
    data = random_vectors(4, 300, at.dtype)
    data[3, -1] = np.nan
    norms = launch.CudaVectors().norms(*map(at, data), STEP)
    assert np.isnan(norms).tolist() == [True, False, True, False, True]


def test_both_kernels_round_the_step_alike(at):
    # Any difference would be divided by this short step, and swamp the residual.
    old_x, old_grad, grad = map(at, random_vectors(3, 300, at.dtype))
    kernels = launch.CudaVectors()
    x = kernels.forward(old_x, old_grad, 0.01)
    assert kernels.norms(old_x, old_grad, x, 0 * grad, 0.01)[0] == 0


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_squares_are_summed_in_double_precision(at, scale):
    data = random_vectors(4, 40, at.dtype)
    norms = launch.CudaVectors().norms(*(at(v * scale) for v in data), STEP)
    np.testing.assert_allclose(np.divide(norms, scale), Vectors().norms(*data, STEP), rtol=1e-5)


def test_strided_and_broadcast_inputs(at):
    x, grad = random_vectors(2, 90, at.dtype)
    g = Shrink(l1=at.xp.broadcast_to(at([0.5]), (45,)))
    actual = launch.CudaVectors().forward_backward(at(x)[::2], at(grad)[::-2], STEP, g)
    at.check(actual, Vectors().forward_backward(x[::2], grad[::-2], STEP, Shrink(l1=0.5)))


def test_mismatched_vectors_never_reach_a_kernel(at):
    x = at(np.ones(5))
    for grad in (x[:4], x.astype(at.pick("float64", "float32"))):
        with pytest.raises(TypeError, match="a kernel expected"):
            launch.CudaVectors().forward(x, grad, STEP)


def test_a_whole_solve_through_the_shim(shim, dtype, monkeypatch):
    monkeypatch.setattr(_problem.problem, "vectors_for", lambda x: launch.CudaVectors())
    at, before = Place(load_backend("numpy"), dtype), shim.launches
    A, b, strength, solution = planted_lasso()
    f, g = losses.LeastSquares(at(A), at(b)), prox.L1(strength)
    result = minimize(f, at(0 * solution), g, method="adproxgd")
    assert result.success
    at.check(result.x, solution, at.pick(1e-3, 1e-7))
    assert shim.launches - before >= 2 * result.nit


@pytest.mark.parametrize("n", [1, 257, 2001])
def test_three_term_kernels(at, n):
    check_splitting(launch.CudaSplitting(), at, n)


def test_three_terms_through_the_shim(shim, dtype, monkeypatch):
    monkeypatch.setattr(method, "splitting_for", lambda x: launch.CudaSplitting())
    at, before = Place(load_backend("numpy"), dtype), shim.launches
    f, K = losses.MaskedLeastSquares(at([0, 0, 4, 4])), np.diff(np.eye(4), axis=0)
    result = minimize(f, at(np.zeros(4)), h=prox.L1(1), K=K)
    assert result.success and shim.launches - before >= 2 * result.nit
    at.check(result.x, [0.5, 0.5, 3.5, 3.5], at.pick(1e-3, 1e-6))


@pytest.mark.parametrize("layout", ["dense", "csr", "csc", "coo"])
@pytest.mark.parametrize("kernels", ["0", "1"])
def test_a_whole_solve_on_a_device(layout, kernels, dtype, monkeypatch):
    at = Place(load_backend("cupy"), dtype)
    need("scipy")
    monkeypatch.setenv("ADPROX_XP_KERNELS", kernels)
    A, b, strength, solution = planted_lasso()
    matrix = at(A) if layout == "dense" else at.backend.sparse(A, dtype, layout)
    x0 = at(0 * solution)
    assert vectors_for(x0).fused == (kernels == "1")
    result = minimize(losses.LeastSquares(matrix, at(b)), x0, prox.L1(strength))
    assert result.success
    at.check(result.x, solution, at.pick(1e-3, 1e-7))
    assert not host(x0).any()


def is_namespace(node):
    """`xp`, `anything.xp` or `namespace(...)`."""
    name = node.func if isinstance(node, ast.Call) else node
    spelling = getattr(name, "id", None) or getattr(name, "attr", None)
    return spelling == ("namespace" if isinstance(node, ast.Call) else "xp")


def names_in(source):
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Attribute):
            continue
        if is_namespace(node.value):
            yield node.attr
        elif getattr(node.value, "attr", "") in ("linalg", "fft") and is_namespace(
            node.value.value
        ):
            yield f"{node.value.attr}.{node.attr}"


def names_used():
    files = Path(adprox_xp.__file__).parent.rglob("*.py")
    return {name: path.name for path in files for name in names_in(path.read_text("utf-8"))}


def test_the_search_for_names_sees_every_spelling():
    source = "xp.a(self.xp.b, arrays.namespace(x).c, namespace(x).linalg.d, np.e)"
    assert set(names_in(source)) == {"a", "b", "c", "linalg", "linalg.d"}
    assert {"where", "stack", "log1p"} <= set(names_used())


def test_every_name_used_exists_in_cupy():
    need("cupy")
    xp = need("array_api_compat.cupy")
    for name, file in names_used().items():
        parent, _, last = name.rpartition(".")
        assert hasattr(getattr(xp, parent) if parent else xp, last), f"xp.{name} in {file}"


def test_no_wrapper_that_waits_for_the_host_is_used():
    # On CuPy, array-api-compat's clip and sign use masks. No other backend would show it.
    assert not {name: file for name, file in names_used().items() if name in ("clip", "sign")}
