import sys
from dataclasses import replace

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.formats.clouds import read_points, write_points
from gtm_core.io.formats.points import as_records, points_and_times
from gtm_core.io.sensors.clouds import FIELD_TYPES, cloud_message, cloud_records

POINTS = np.random.default_rng(0).integers(-4000, 4000, (60, 3)) / 64
STAMP = 1_700_000_000 * 10**9


def cloud(dtype="<f4", offsets=(0, 4, 8), step=12, height=1, padding=0, points=POINTS):
    records = np.zeros(
        len(points),
        {"names": list("xyz"), "formats": [dtype] * 3, "offsets": offsets, "itemsize": step},
    )
    records["x"], records["y"], records["z"] = points.T
    rows = np.pad(
        np.frombuffer(records.tobytes(), np.uint8).reshape(height, -1), ((0, 0), (0, padding))
    )
    template = cloud_message(messages.header(STAMP, "lidar"), as_records(points))
    code = {name: code for code, name in FIELD_TYPES.items()}[dtype[1:]]
    fields = [
        replace(f, offset=offset, datatype=code)
        for f, offset in zip(template.fields, offsets, strict=True)
    ]
    shape = {
        "height": height,
        "width": len(points) // height,
        "point_step": step,
        "row_step": rows.shape[1],
    }
    return replace(
        template,
        fields=fields[::-1],
        is_bigendian=dtype[0] == ">",
        is_dense=True,
        data=rows.ravel(),
        **shape,
    )


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"offsets": (17, 1, 9), "step": 26},
        {"dtype": "<f8", "offsets": (0, 8, 16), "step": 32},
        {"dtype": ">f4"},
        {"height": 4, "padding": 5},
    ],
)
def test_any_layout_gives_the_same_points(layout):
    assert np.array_equal(points_and_times(cloud_records(cloud(**layout)))[0], POINTS)


def test_invalid_points_are_dropped_even_if_is_dense_is_set():
    dirty = np.vstack([[np.nan, 1, 1], POINTS, [1, np.inf, 1], [0, 0, 0]])
    assert np.array_equal(points_and_times(cloud_records(cloud(points=dirty)))[0], POINTS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"width": 0}, "empty"),
        ({"width": 61}, "too few"),
        ({"point_step": 8}, "beyond"),
        ({"fields": []}, "x, y and z"),
        ({"height": 10**8}, "limit"),
    ],
)
def test_bad_headers(changes, cause):
    with pytest.raises(InputError, match=cause):
        points_and_times(cloud_records(replace(cloud(), **changes)))


SWEEP = np.linspace(0, 0.1, 60)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("t", (SWEEP * 1e9).astype("u4"), SWEEP),
        ("time", (SWEEP - 0.1).astype("f4"), SWEEP - 0.1),
        ("timestamp", SWEEP + STAMP / 1e9, SWEEP),
        ("timestamp", SWEEP * 1e9 + STAMP, SWEEP),
        ("timestamp", SWEEP + 12345, SWEEP),
        ("time", 0 * SWEEP + 5, None),
        ("time", SWEEP * np.nan, None),
        ("intensity", SWEEP, None),
    ],
)
def test_point_times(name, values, expected):
    records = np.rec.fromarrays([*POINTS.T, values], names=f"x,y,z,{name}")
    times = points_and_times(
        cloud_records(cloud_message(messages.header(STAMP, ""), records)), STAMP
    )[1]
    assert times is None if expected is None else np.allclose(times, expected, atol=1e-6)


def test_a_real_cloud_with_a_point_step_of_26(data):
    message = messages.deserialise(
        (data / "bags/pointcloud2_step26.cdr").read_bytes(), messages.CLOUD
    )
    points, times = points_and_times(cloud_records(message), messages.stamp_of(message))
    assert 30_000 < len(points) <= 64_000
    assert np.ptp(times) == pytest.approx(0.05, abs=1e-3)


def rows(delimiter, decimal=".", before="", after=""):
    return "".join(
        before + delimiter.join(map(str, row)).replace(".", decimal) + after + "\n"
        for row in POINTS
    )


FILES = {
    "plain.xyz": rows(" ").encode(),
    "colours.xyz": rows("\t", after="\t9\t9\t9").encode(),
    "bare.CSV": rows(",").encode(),
    "eth.csv": ("Time_in_sec,x,y,z,Intensities\n" + rows(",", before="1.5,", after=",7")).encode(),
    "excel.csv": ("Survey Süd\n\nX (m);Y (m);Z (m)\n" + rows(";", ",") + ";;\n")
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
    "unicode.txt": ("x\ty\tz\n" + rows("\t", ",")).encode("utf-16"),
    "latin.csv": ('"name","x","y","z"\n' + rows('","', ",", '"Tür 1","', '"')).encode("cp1252"),
    "german.xyz": rows(" ", ",").encode(),
    "counted.pts": ("60\n" + rows(" ")).encode(),
    "compare.asc": ("//X,Y,Z\n" + rows(" , ")).encode(),
    "mesh.ply": (
        "\ufeffply\nformat ascii 1.0\nelement vertex 60\n"
        "property float x\nproperty float y\nproperty float z\n"
        "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
        + rows(" ")
        + "3 0 1 2\n"
    )
    .replace("\n", "\r\n")
    .encode(),
    "big.ply": b"ply\nformat binary_big_endian 1.0\nelement vertex 60\n"
    b"property double x\nproperty double y\n"
    b"property float64 z\nend_header\n" + POINTS.astype(">f8").tobytes(),
    "kitti.bin": np.pad(POINTS, ((0, 0), (0, 1))).astype("<f4").tobytes(),
    "blocks.pts": "".join(
        f"30\n{''.join(half)}"
        for half in np.split(np.array(rows(" ", after=" -1200 9 9 9").splitlines(True)), 2)
    ).encode(),
    "numbered.csv": "".join(
        f"{number},{row}" for number, row in enumerate(rows(",").splitlines(True), 1)
    ).encode(),
    "survey.csv": ("Point,Easting,Northing,Elevation\n" + rows(",", before="7,")).encode(),
    "holes.csv": ("x,y,z,intensity\n1.5,,3.5,9\n" + rows(",", after=",")).encode(),
    "no_width.pcd": b"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 0\nHEIGHT 1\nPOINTS 60\n"
    b"DATA binary\n" + POINTS.astype("<f4").tobytes(),
}


@pytest.mark.parametrize("name", FILES)
def test_file_variants_give_the_same_points(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert np.array_equal(read_points(tmp_path / name), POINTS)


@pytest.mark.parametrize("header", ["Northing (mm),Easting (mm),Elevation (mm)", "y,x,z\nmm,mm,mm"])
def test_columns_in_another_order_and_unit(tmp_path, header):
    millimetres = 1000 * POINTS[:, [1, 0, 2]]
    np.savetxt(tmp_path / "survey.csv", millimetres, "%.3f", ",", header=header, comments="")
    assert np.allclose(read_points(tmp_path / "survey.csv"), POINTS)


@pytest.mark.parametrize(
    ("header", "cause"),
    [("lat,lon,alt", "column lat"), ("a,b,c,d", "no columns x"), ("x,y,intensity", "no columns x")],
)
def test_columns_that_are_not_cartesian_are_rejected(tmp_path, header, cause):
    extra = ",1" * (header.count(",") - 2)
    (tmp_path / "cloud.csv").write_text(f"{header}\n{rows(',', after=extra)}")
    with pytest.raises(InputError, match=cause):
        read_points(tmp_path / "cloud.csv")


@pytest.mark.parametrize("dtype", ["<f4", "<f8"])
@pytest.mark.parametrize("width", [3, 4, 5, 6])
def test_the_field_count_of_a_headerless_cloud_is_inferred(drive, tmp_path, dtype, width):
    points = read_points(drive / "velodyne/000000.bin")[:6000]  # whole rows at each of the widths
    numbers = np.arange(len(points))
    fields = np.column_stack([points, numbers * 7 % 256, numbers % 32, numbers / 6e4])
    fields[:, :width].astype(dtype).tofile(tmp_path / "sweep.pcd.bin")
    assert np.array_equal(read_points(tmp_path / "sweep.pcd.bin"), points)


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_las_files(tmp_path, monkeypatch, suffix):
    laspy, path = pytest.importorskip("laspy"), tmp_path / f"survey{suffix}"
    survey = laspy.create(point_format=3)
    survey.header.scales, survey.header.offsets = [1 / 64] * 3, [5e6] * 3
    survey.x, survey.y, survey.z = POINTS.T + 5e6
    survey.write(path)
    assert np.array_equal(read_points(path), POINTS + 5e6)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=path.name):
        read_points(path)
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(InputError, match=r"pip install .*laspy"):
        read_points(path)


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".xyz", ".csv"])
def test_written_map_coordinates_read_back(tmp_path, suffix):
    write_points(tmp_path / f"map{suffix}", POINTS + 5e6)
    assert np.abs(read_points(tmp_path / f"map{suffix}") - 5e6 - POINTS).max() < 1e-5


@pytest.mark.parametrize("suffix", [".ply", ".pcd"])
@pytest.mark.parametrize("options", [{}, {"write_ascii": True}, {"compressed": True}])
def test_files_are_compatible_with_open3d(tmp_path, suffix, options):
    open3d = pytest.importorskip("open3d")
    path, points = tmp_path / f"cloud{suffix}", np.tile(POINTS, (30, 1))
    reference = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    reference.paint_uniform_color([1, 0.5, 0])
    open3d.io.write_point_cloud(str(path), reference, **options)
    assert np.allclose(read_points(path), points, atol=1e-4)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=path.name):
        read_points(path)
    write_points(path, points)
    assert np.array_equal(open3d.io.read_point_cloud(str(path)).points, points)


def test_the_error_names_the_bad_row(tmp_path):
    (tmp_path / "scan.csv").write_text("x,y,z\nn/a,2,3\n7,8,9\n")
    with pytest.raises(InputError, match=r"first row .*n/a"):
        read_points(tmp_path / "scan.csv")
    (tmp_path / "scan.csv").write_text("x,y,z\n1,2,3\n\n4,five,6\n7,8,9\n")
    with pytest.raises(InputError, match=r"scan\.csv: line 4 .*five"):
        read_points(tmp_path / "scan.csv")
