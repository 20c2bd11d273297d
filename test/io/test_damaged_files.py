"""Maps and bags with a flipped bit or a wrong index."""

import re

import cv2
import numpy as np
import pytest
from lasers import laser_entries, write_room_map
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from recordings import write_ros1, write_ros2
from rosbags import rosbag1

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.recordings.bag import Bag
from gtm_core.io.recordings.mcap_file import McapFile

SCANS_PER_CHUNK = 3


@pytest.fixture(scope="module")
def scans():
    return laser_entries()[1:]


def flip_bits(path, offsets):
    """Writes the file with one bit flipped, for each offset in turn."""
    original, random = path.read_bytes(), np.random.default_rng(0)
    for offset in offsets:
        data = bytearray(original)
        data[offset] ^= 1 << int(random.integers(8))
        path.write_bytes(data)
        yield offset


def write_mcap(path, scans, **options):
    with path.open("wb") as file:
        writer = Writer(file, chunk_size=SCANS_PER_CHUNK * 1500, **options)
        writer.start("ros2")
        schema = writer.register_schema(messages.LASER, "ros2msg", b"")
        channel = writer.register_channel("/scan", "cdr", schema)
        for _, time, message in scans:
            writer.add_message(channel, time, messages.serialise(message), time)
        writer.finish()
    return path


def read_scans(path):
    return [(record.time, record.load()) for record in Bag(path).records({"/scan"})]


def test_a_png_map_with_a_flipped_bit_is_refused(tmp_path):
    path, image = write_room_map(tmp_path), tmp_path / "map.png"
    cv2.imwrite(str(image), cv2.imread(str(tmp_path / "map.pgm"), cv2.IMREAD_GRAYSCALE))
    path.write_text(path.read_text().replace(".pgm", ".png"))
    read_occupancy_map(path)
    for offset in flip_bits(image, range(0, image.stat().st_size, 3)):
        with pytest.raises(InputError, match="checksum" if offset >= 8 else "not a whole image"):
            read_occupancy_map(path)


def test_a_failed_write_keeps_the_old_map_file(tmp_path, monkeypatch):
    def fail_halfway(path, text, **_):
        path.write_bytes(text[:9].encode())
        raise OSError("no space left")

    before = write_room_map(tmp_path).read_text()
    monkeypatch.setattr(type(tmp_path), "write_text", fail_halfway)
    with pytest.raises(InputError, match="no space left"):
        write_room_map(tmp_path)
    assert (tmp_path / "map.yaml").read_text() == before


@pytest.mark.parametrize("compression", list(CompressionType))
def test_a_flipped_bit_costs_an_mcap_at_most_one_chunk(scans, tmp_path, caplog, compression):
    path = write_mcap(tmp_path / "a.mcap", scans, compression=compression)
    sound, size, losses = read_scans(path), path.stat().st_size, 0
    assert (len(sound), caplog.text) == (len(scans), "")
    offsets = [*range(8, 120), *range(120, size, 199), *range(size - 1200, size, 7)]
    for offset in flip_bits(path, offsets):
        caplog.clear()
        found = read_scans(path)
        assert found == [each for each in sound if each in found], offset
        assert len(found) >= len(sound) - SCANS_PER_CHUNK, offset
        assert found == sound or "damaged" in caplog.text, offset
        losses += found != sound
    assert losses > 100


def test_a_truncated_mcap_is_read_beyond_a_damaged_chunk(scans, tmp_path, caplog):
    path = write_mcap(tmp_path / "a.mcap", scans)
    sound = read_scans(path)
    with path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    path.write_bytes(path.read_bytes()[: chunks[4].chunk_start_offset + 99])
    next(flip_bits(path, [chunks[1].chunk_start_offset + 999]))
    assert read_scans(path) == sound[:3] + sound[6:12]
    assert "damaged" in caplog.text


def test_an_mcap_without_chunks_is_checked_as_a_whole(scans, tmp_path, caplog):
    path = write_mcap(tmp_path / "a.mcap", scans, use_chunking=False, enable_data_crcs=True)
    assert (len(read_scans(path)), caplog.text) == (len(scans), "")
    next(flip_bits(path, [999]))
    read_scans(path)
    assert "fails its checksum" in caplog.text


def test_a_message_lost_from_an_mcap_without_checksums_is_noticed(scans, tmp_path, caplog):
    path = next(write_ros2(tmp_path / "bag", scans).glob("*.mcap"))
    data = bytearray(path.read_bytes())
    data[data.index(messages.serialise(scans[5][2])) - 31] ^= 0x80  # the record's opcode
    path.write_bytes(data)
    assert len(read_scans(path)) == len(scans) - 1
    assert "damaged" in caplog.text


@pytest.mark.parametrize("compression", [None, "LZ4", "BZ2"])
def test_a_ros_1_bag_with_a_wrong_index_is_read_whole(
    scans, tmp_path, caplog, monkeypatch, compression
):
    class SmallChunks(rosbag1.Writer):
        def open(self):
            self.chunk_threshold = SCANS_PER_CHUNK * 1500
            super().open()

    monkeypatch.setattr(rosbag1, "Writer", SmallChunks)
    path = write_ros1(tmp_path / "a.bag", scans, compression)
    sound, data = read_scans(path), path.read_bytes()
    indexes = [match.start() - 8 for match in re.finditer(b"op=\x04", data)]
    assert len(indexes) > 5
    lengths_and_offset = [indexes[2] + each for each in (*range(4), *range(51, 55), 64, 65)]
    index_position = data.index(b"index_pos=") + 10
    for offset in flip_bits(path, [*lengths_and_offset, index_position, index_position + 2]):
        caplog.clear()
        assert read_scans(path) == sound, offset
        assert "damaged" in caplog.text or offset < indexes[2] + 4, offset


def test_a_real_bag_with_a_wrong_index(data, caplog):
    assert len(read_scans(data / "bags/hokuyo_bad_index.bag")) == 360
    assert caplog.text.count("damaged") == 1


@pytest.mark.parametrize("step", ["_read_summary", "_to_entries"])
def test_running_out_of_memory_is_not_damage(scans, tmp_path, caplog, monkeypatch, step):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(McapFile, step, fail)
    with pytest.raises(MemoryError):
        read_scans(write_mcap(tmp_path / "a.mcap", scans))
    assert not caplog.text
