"""Matrix Market, .npz and .mat files, and the limits that all formats share."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from graphs import shared
from saving import written, zip_of

from dcavity import AccuracyWarning, InputError, read_matrix, resources, spectral_density

BANNER = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = BANNER.replace("general", "symmetric")
A = np.array([[0, 1.5, 0], [1.5, 0, -2], [0, -2, 4]])


@pytest.fixture
def read(read):
    return lambda *args, **options: read(*args, **options).tocsr().toarray()


def npz(matrix=A, **changes):
    arrays = dict(np.load(io.BytesIO(written(sp.save_npz, sp.csr_array(matrix)))))
    return written(np.savez, **arrays | changes)


def mat(compress=False, **variables):
    return written(scipy.io.savemat, variables, do_compression=compress)


@pytest.mark.parametrize(
    ("name", "shape", "edges", "diagonal"),
    [
        ("out.opsahl-powergrid", 4941, 6594, 0),
        ("CA-GrQc.txt", 5242, 14484, 12),
        ("minnesota.mat", 2642, 3303, 0),
        ("jagmesh7.mtx", 1138, 3156, 1138),
        ("zenios.mtx", 2873, 657, 0),
        ("permissive_banner_one_percent_eye3.mtx", 3, 0, 3),
    ],
)
def test_public_matrices(name, shape, edges, diagonal):
    matrix = read_matrix(shared(name)).tocsr()
    assert matrix.shape == (shape, shape)
    assert (sp.triu(matrix, 1).nnz, matrix.nnz) == (edges, 2 * edges + diagonal)


def test_a_public_rectangular_matrix_agrees_with_scipy():
    path = shared("illc1850.mtx.gz")
    matrix = read_matrix(path)
    assert (matrix.tocsr() != scipy.io.mmread(path, spmatrix=False)).nnz == 0
    assert "dropped 122 explicit zeros" in matrix.notes


@pytest.mark.parametrize("form", [np.array, sp.coo_array], ids=["array", "coordinate"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("unit", [1, 0.1, 1 + 2j], ids=["integer", "real", "complex"])
def test_every_field_and_symmetry(read, form, symmetry, unit):
    x = np.random.default_rng(0).integers(-3, 4, (5, 5)) * unit
    matrix = {
        "general": x[:, :4],
        "symmetric": x + x.T,
        "skew-symmetric": x - x.T,
        "hermitian": x + x.conj().T,
    }[symmetry]
    content = written(scipy.io.mmwrite, form(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(read(content), matrix)


@pytest.mark.parametrize(
    "body",
    [
        "3 3 3\n2 1 1.5\n3 2 -2\n3 3 4",
        "\n% remark\n3 3 3\n\n1 2 +1.5\n% remark\n2\t3 -2.\n3 3 4e0 \n\n",
        "3 3 3\n2 1 0.15D+01\n3 2 -2\n3 3 4\n",
        "3 3 5\n2 1 1.5\n1 2 1.5\n3 2 -2\n2 3 -2\n3 3 4\n",
    ],
    ids=["plain", "untidy", "fortran", "both triangles"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_spellings_of_a_symmetric_file(read, body, encoding):
    text = "%MatrixMarket matrix Coordinate REAL symmetric\n" + body
    np.testing.assert_array_equal(read(gzip.compress(text.encode(encoding))), A)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz(read, form):
    np.testing.assert_array_equal(read(written(sp.save_npz, sp.csr_array(A).asformat(form))), A)


@pytest.mark.parametrize("compress", [False, True])
def test_mat(read, compress):
    problem = {
        "title": "x",
        "A": sp.csc_array(A),
        "aux": {"xy": np.ones((3, 2))},
        "notes": ["a", 1],
    }
    np.testing.assert_array_equal(read(mat(compress, Problem=problem)), A)
    np.testing.assert_array_equal(read(mat(compress, W=1j * A, n=3, v=np.ones(3))), 1j * A)
    np.testing.assert_array_equal(read(mat(compress, W=sp.csc_array(A != 0))), A != 0)
    two = mat(compress, W=A, L=sp.csc_array(2 * A))
    with pytest.raises(InputError, match=r"--variable.*W, L"):
        read(two)
    np.testing.assert_array_equal(read(two, variable="L"), 2 * A)


@pytest.mark.parametrize(
    ("rule", "pair", "single"), [("mean", 3, -2.5), ("sum", 6, -5), ("max", 4, -5)]
)
def test_symmetrising(read, rule, pair, single):
    matrix = np.array([[7.0, 2, 0], [4, 0, -5], [0, 0, 0]])
    for content in written(scipy.io.mmwrite, sp.coo_array(matrix)), npz(matrix), mat(A=matrix):
        expected = [[7, pair, 0], [pair, 0, single], [0, single, 0]]
        np.testing.assert_array_equal(read(content, symmetrize=rule), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER, "truncated"),
        (BANNER + "2 2 2\n1 1 1\n", "promises 2 entries, but the file holds 1"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "promises 1 entry"),
        (BANNER + "2 2 2\n1 1 1\n2 2", "line 4"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3"),
        (BANNER + "2 2 1\n1 1 1.5kg", "line 3"),
        (BANNER + "2 2 1\n1 1 1.5 7\n", "line 3"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3.*finite"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3.*from 1 to 2"),
        (BANNER + "2 2 1\n1 1.5 1\n", "line 3.*from 1 to 2"),
        (SYMMETRIC + "2 2 2\n1 2 1\n2 1 3\n", "line 3.*line 4"),
        (BANNER + "-2 2 1\n", "line 2"),
        (BANNER + "0 0 0\n", "at least one row"),
        (BANNER.replace("real", "quaternion"), "begins like"),
        (gzip.compress((BANNER + "1 1 1\n1 1 1\n").encode())[:-9], "truncated"),
        (npz()[:-30], "truncated"),
        (npz(indices=np.array([1, 0, 2, 1, 10**9])), "damaged"),
        (npz(indptr=np.array([0, 10**9, 3, 0])), "damaged"),
        (npz(data=np.array([print] * 5)), "could not be read: Object arrays"),
        (written(np.savez, a=A, b=A), "--variable.*a, b"),
        (written(np.save, np.array([[print]])), "could not be read: Object arrays"),
        (written(np.save, np.array([["a"]])), "not numbers"),
        (written(np.save, np.ones((2, 2, 2))), "2 × 2 × 2"),
        (written(np.save, A)[:-3], "truncated"),
        (mat(A=A)[:-5], "truncated"),
        (mat(True, A=A)[:-20], "truncated"),
        (mat(text="no matrix"), "holds no matrix"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_misuse_is_refused(read, tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_matrix(tmp_path / "absent.mtx")
    with pytest.raises(InputError, match="cannot be read"):
        read_matrix(tmp_path)
    with pytest.raises(InputError, match="begins like"):
        read("2 2 1\n1 2 1\n", "no-banner.mtx")
    with pytest.raises(InputError, match=r"--bipartite.*edge lists"):
        read(npz(), bipartite=True)
    with pytest.raises(InputError, match="not a text encoding"):
        read("1 2\n", encoding="morse")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("format", "shape", "data"):
            archive.writestr(f"{name}.npy", members.get(name, written(np.save, 0)))
    return buffer.getvalue()


def resized(content, rows, columns):
    """A MAT-file whose first array claims another size."""
    return content[:160] + struct.pack("<ii", rows, columns) + content[168:]


def compressed_mat(element):
    packed = zlib.compress(element)
    return mat()[:128] + struct.pack("<II", 15, len(packed)) + packed


HUGE_NPY = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
ABSURD = {
    "rows": lambda: BANNER + "500000000 500000000 1\n1 1 1\n",
    "entries": lambda: BANNER + "9 9 1000000000\n1 1 1\n",
    "everything": lambda: BANNER + f"{10**30} {10**30} {10**40}\n1 1 1\n",
    "array": lambda: "%%MatrixMarket matrix array real symmetric\n30000 30000\n1\n",
    "npz shape": lambda: written(
        sp.save_npz, sp.coo_array(([1.0], ([0], [0])), shape=(10**9, 10**9))
    ),
    "npz array": lambda: zipped(data=written(np.lib.format.write_array_header_1_0, HUGE_NPY)),
    "mat sparse": lambda: resized(mat(A=sp.csc_array(A)), 2**31 - 1, 3),
    "mat struct": lambda: resized(mat(Problem={"A": A}), 30000, 30000),
    "mat element": lambda: compressed_mat(struct.pack("<II", 14, 2**31) + mat(A=A)[136:]),
    "one long line": lambda: "1 " * 2**17,
    "npy": lambda: written(np.lib.format.write_array_header_1_0, HUGE_NPY),
    "gzip bomb": lambda: gzip.compress(b"1 2\n" * 2**18) * 1000,
    "npz bomb": lambda: zipped(data=bytes(2**25)),
    "mat bomb": lambda: compressed_mat(bytes(2**25)),
    "zip bomb": lambda: zip_of({"edges.txt": bytes(2**25)}),
    "stated size": lambda: "# Nodes: 500000000 Edges: 1\n1 2\n",
    "KONECT": lambda: "% sym unweighted\n% 1 500000000 500000000\n1 2\n",
    "Pajek": lambda: "*Vertices 500000000\n*Edges\n1 2\n",
    "DIMACS": lambda: "p edge 500000000 1\ne 1 2\n",
    "Octave": lambda: "# name: A\n# type: matrix\n# rows: 50000\n# columns: 50000\n1 2\n",
}


@pytest.mark.parametrize("case", ABSURD)
def test_an_absurd_size_is_refused_without_allocating_it(read, monkeypatch, case):
    monkeypatch.setattr(resources, "available_memory", lambda: 2**26)
    content = ABSURD[case]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"limit|claims|promises"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 24 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_file_may_shrink_by_any_factor(tmp_path):
    matrix = np.zeros((3100, 3100), order="F")
    matrix[0, 1] = 2
    size = (tmp_path / "a.mat").write_bytes(mat(True, A=matrix))
    assert matrix.nbytes > 2**26 + 100 * size
    assert dict(read_matrix(tmp_path / "a.mat").tocsr().todok()) == {(0, 1): 2}


@pytest.mark.parametrize("above", [0, 1, 5000])
@pytest.mark.parametrize("banner", ["", BANNER + "2 2 5001\n"])
def test_the_limit_on_a_line_holds_for_every_line(read, banner, above):
    def content(length):
        return banner + "1 2 1\n" * above + "%" * length + "\n" + "1 2 1\n" * (5001 - above)

    assert read(content(2**16)).shape == (2, 2)
    line = banner.count("\n") + above + 1
    with pytest.raises(InputError, match=f"line {line} is longer"):
        read(content(2**16 + 1))


@pytest.mark.parametrize("banner", [BANNER, SYMMETRIC])
def test_repeated_values_add_up_as_in_scipy(read, banner):
    content = banner + "3 3 5\n2 1 1\n2 1 1\n3 3 2\n3 3 2\n3 1 4\n"
    expected = scipy.io.mmread(io.StringIO(content), spmatrix=False).toarray()
    np.testing.assert_array_equal(read(content), expected)
    merged = np.where(expected == 0, 0, [[0, 1, 4], [1, 0, 0], [4, 0, 2]])
    np.testing.assert_array_equal(read(content, duplicates="merge"), merged)


def test_a_repeated_pattern_is_one_entry(read):
    content = SYMMETRIC.replace("real", "pattern") + "2 2 3\n2 1\n2 1\n1 2\n"
    assert (read(content)[0, 1], read(content, duplicates="sum")[0, 1]) == (1, 3)


def test_repeats_add_up_before_a_matrix_is_symmetrised(read):
    content = "2 2 3\n1 2 1\n1 2 3\n2 1 2\n"
    assert read(BANNER + content, symmetrize="mean")[0, 1] == 3
    assert read(SYMMETRIC + content, symmetrize="mean")[0, 1] == 3


def test_a_stray_entry_in_the_other_triangle_is_doubted(read):
    content = SYMMETRIC + "3 3 3\n2 1 5\n1 2 5\n3 1 1\n"
    with pytest.warns(AccuracyWarning, match=r"both triangles.*--duplicates sum"):
        assert read(content)[0, 1] == 5
    assert read(content, duplicates="sum")[0, 1] == 10


@pytest.mark.parametrize("value", ["", " 1"])
def test_the_size_may_stand_in_a_comment(read, value):
    banner = SYMMETRIC if value else SYMMETRIC.replace("real", "pattern")
    content = f"{banner}%5 5 3\n2 1{value}\n3 2{value}\n4 3{value}\n"
    np.testing.assert_array_equal(read(content).sum(axis=0), [1, 2, 2, 1, 0])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1], [-1, 0]], "skew-symmetric(?!.*--symmetrize)"),
        ([[0, 1], [0, 0]], "one triangle.*--symmetrize sum"),
        ([[1, 1j], [1j, 0]], "complex symmetric(?!.*--symmetrize)"),
        ([[0, 1], [1.00001, 0]], "rounding.*--symmetrize mean"),
        ([[0, 1], [2, 0]], "reversible.*--symmetrize geometric"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], "directed.*--symmetrize.*changes the spectrum"),
        ([[0, 1], [1, 2], [2, 3]], "gram.*--format edges"),
    ],
)
def test_a_matrix_that_is_not_symmetric_is_refused_for_its_cause(matrix, message):
    with pytest.raises(InputError, match=message):
        spectral_density(matrix)


def test_a_skew_symmetric_matrix_is_not_symmetrised_to_zero(read):
    with pytest.raises(InputError, match="skew-symmetric"):
        read(BANNER + "2 2 2\n1 2 1\n2 1 -1\n", symmetrize="mean")


@pytest.mark.slow
def test_no_damaged_byte_crashes_the_mat_reader(read):
    content = mat(Problem={"name": "x", "A": sp.csc_array(A), "b": 1j * np.ones(3)})
    refused = 0
    for position in range(128, len(content)):
        try:
            read(content[:position] + b"\x63" + content[position + 1 :])
        except InputError:
            refused += 1
    assert refused > 100
