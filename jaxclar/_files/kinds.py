"""Know a file by its content, and refuse by name a format that is not offered."""

import re
import zipfile
from pathlib import Path
from typing import NoReturn

from jaxclar._files.source import Source
from jaxclar._validation.warning import listing

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OFFERED = {
    rb"\x93NUMPY": "npy",
    rb"PAR1\x15": "parquet",
    rb"MATLAB \d\.\d MAT-file": "matlab",
    re.escape(_HDF5): "hdf5",
    rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\xff].{4}": "idx",
    rb"(?i:\s*[^\n]{0,16}%MatrixMarket)": "matrixmarket",
    rb"(?i:(\xef\xbb\xbf)?(\s*+%[^\n]*+\n)*+\s*@relation\b)": "arff",
}
_BY_SUFFIX = {".mat": "matlab", ".npy": "npy", ".parquet": "parquet"}  # so that damage is named
_LIBSVM_LINE = re.compile(
    rb"([-+0-9.,eE]++(?!:))?(\s+qid:\d+)?(\s*+\d++:[-+0-9.eEnNaAiIfF]++)*+\s*(#.*)?"
)

_SAVE, _TO_CSV = "np.save('data.npy', {})".format, "pandas.{}.to_csv('data.csv')".format

# A format that is refused is known by what it is, and by the line that converts it.
_PICKLE = "a pickle, which can run code and so is never opened", _SAVE("X")
_TORCH = (
    "a PyTorch file, which holds a pickle and so is never opened",
    _SAVE("torch.load(FILE, weights_only=True).numpy()"),
)
_ENVI = "an ENVI image", "np.save('cube.npy', spectral.open_image('NAME.hdr').load())"
_ZARR = "a Zarr store", _SAVE("zarr.open(FILE)[:]") + ", or AnnData's write_h5ad"
_ARCHIVE = "an archive", "unpacking it, and name the file or folder inside"
_SERIES = "a time-series (.ts) file", _SAVE("aeon.datasets.load_from_ts_file(FILE)[0]")
_TENSORS = "a safetensors file", "np.savez('data.npz', **safetensors.numpy.load_file(FILE))"
_JSON = "JSON", _TO_CSV("read_json(FILE, lines=FILE.endswith('l'))")
_ARROW = "pyarrow.parquet.write_table(pyarrow.ipc.open_stream(FILE).read_all(), 'data.parquet')"
_REFUSED = {  # by how each begins
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"II[*+]\x00|MM\x00[*+]": ("a TIFF image", "np.save('cube.npy', tifffile.imread(FILE))"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("one image", "putting it in a folder with the others"),
    rb'.{4}\x00{4}\{\s*"': _TENSORS,
    rb"[XB]\n\x00{3}[\x02\x03]": ("an R .rds file", "write.csv(readRDS(FILE), 'data.csv') in R"),
    rb"RD[XAB][23]\n": ("an R .RData file", "write.csv(get(load(FILE)), 'data.csv') in R"),
    rb"ENVI\s": _ENVI,
    rb"(?i:(\s*+#[^\n]*+\n)*+\s*@(problemname|timestamps|univariate)\b)": _SERIES,
    rb"[-+0-9.eE?]+(,[-+0-9.eE?]+){2,}+(:[-+0-9.,eE?]++)*:[^\s,:]+\r?\n": _SERIES,
    rb"\xd0\xcf\x11\xe0": ("an old Excel (.xls) file", _TO_CSV("read_excel(FILE)")),
    rb"SQLite format 3": ("an SQLite database", _TO_CSV("read_sql(QUERY, sqlite3.connect(FILE))")),
    rb"\$FL[23]@": ("an SPSS file", _TO_CSV("read_spss(FILE)")),
    rb"<stata_dta>": ("a Stata file", _TO_CSV("read_stata(FILE)")),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": ("a SAS file", _TO_CSV("read_sas(FILE)")),
    rb'\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)': _JSON,
    rb"(?i:\s*<(\?xml|!doctype|html))": ("XML or a web page", _TO_CSV("read_html(FILE)[0]")),
    rb"ARROW1\x00\x00": ("a Feather file", "pandas.read_feather(FILE).to_parquet('data.parquet')"),
    rb"\xff{4}.{4}\x10\x00{3}": ("an Arrow stream", _ARROW),
    rb"CDF[\x01\x02\x05]": ("NetCDF 3", "xarray.open_dataset(FILE).to_netcdf('data.h5')"),
    rb"SIMPLE  =": ("a FITS file", _SAVE("astropy.io.fits.getdata(FILE)")),
    rb"FCS[23]\.\d  ": ("an FCS file", "fcsparser.parse(FILE)[1].to_csv('data.csv')"),
    rb".{344}n[+i]1\x00": ("a NIfTI image", _SAVE("nibabel.load(FILE).get_fdata()")),
    rb"version https://git-lfs": ("only a Git LFS pointer", "git lfs pull"),
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": _ARCHIVE,
}


def _refuse(name: str, conversion: str) -> NoReturn:
    raise ValueError(f"it is {name}; convert it by {conversion}")


def _zip_kind(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError("it is a zip file that is damaged or cut short; get it again") from None
    last = {name.rpartition("/")[2] for name in names}
    if "data.pkl" in last:
        _refuse(*_TORCH)
    if last & {".zarray", "zarr.json"}:
        _refuse(*_ZARR)
    if "content.xml" in last:
        _refuse("an OpenDocument file", _TO_CSV("read_excel(FILE)"))
    if "[Content_Types].xml" in last:
        return "workbook"
    if not any(name.endswith(".npy") for name in names):
        _refuse(f"a zip archive of {listing(names, 3) or 'nothing'}", _ARCHIVE[1])
    return "npy"


def _is_libsvm(start: bytes) -> bool:
    lines = [line.strip() for line in start.splitlines()]
    lines = [line for line in lines[:-1] or lines if line and not line.startswith(b"#")]
    lines = lines[1:] if lines and re.fullmatch(rb"\d+(\s+\d+)+", lines[0]) else lines  # its counts
    pairs = [word for line in lines for word in line.split() if b":" in word]
    has_pairs = any(line.count(b":") > 1 and not re.search(rb":\S*:", line) for line in lines)
    are_times = all(re.fullmatch(rb"\d\d?(:[0-5]\d)+", pair) for pair in pairs)
    return (has_pairs or not are_times) and all(_LIBSVM_LINE.fullmatch(line) for line in lines)


def tenx_files(path: Path) -> list[Path]:
    """Return the matrix, barcodes and genes of 10x Genomics, given their folder or the matrix."""
    matrices = sorted(path.glob("*matrix.mtx*")) if path.is_dir() else [path]
    if len(matrices) > 1:
        raise ValueError(f"it holds several matrices, such as {matrices[0].name}; name one of them")
    for matrix in (one for one in matrices if "matrix.mtx" in one.name):
        prefix = matrix.name.rpartition("matrix.mtx")[0]
        names = [f"{prefix}{name}.tsv" for name in ("barcodes", "features", "genes")]
        beside = [matrix.with_name(name + end) for name in names for end in ("", ".gz")]
        barcodes, genes = ([*filter(Path.exists, some)][:1] for some in (beside[:2], beside[2:]))
        if barcodes and genes:
            return [matrix, *barcodes, *genes]
    return []


def identify(source: Source) -> str:
    """Return the module of `formats` that reads a file or a folder."""
    path, suffix = source.path, source.path.suffix.lower()
    if (path.is_dir() or source.options.samples is None) and tenx_files(path):
        return "tenx"
    if path.is_dir():
        if any((path / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
            _refuse(*_ZARR)
        return "images"
    start = source.content(first=2**18)
    if not start:
        raise ValueError("it is empty")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npy" if source.packer else _zip_kind(path)
    for pattern, kind in _OFFERED.items():
        if re.match(pattern, start, re.S):
            return kind
    for pattern, refusal in _REFUSED.items():
        if re.match(pattern, start, re.S):
            _refuse(*refusal)
    if suffix in (".pkl", ".pickle", ".joblib", ".pt", ".pth"):
        _refuse(*_PICKLE)
    if suffix in (".xlsx", ".xlsm", ".npz", ".h5", ".hdf5", ".h5ad") and start[512:520] != _HDF5:
        raise ValueError(f"it does not begin as a {suffix} file does; rename it, or save it again")
    if suffix in _BY_SUFFIX or start[512:520] == _HDF5:
        return _BY_SUFFIX.get(suffix, "hdf5")
    headers = path.with_suffix(".hdr"), Path(f"{path}.hdr")
    if b"\0" in start and any(header.is_file() for header in headers):
        _refuse(*_ENVI)
    return "libsvm" if _is_libsvm(start) else "delimited"
