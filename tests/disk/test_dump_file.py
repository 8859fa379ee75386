"""A dump is read rightly or refused."""

import re
from io import BytesIO

import pytest

from overlay import InvalidInput
from overlay.disk.dump_file import DumpReader, Record, write_dump
from tests.isolation import PROJECT

RECORDS = [Record(b"", b"\n"), Record(b"\xff", b"v", 1e9), Record(b"s", b"", None, "ab" * 24)]


def dumped():
    write_dump(file := BytesIO(), "overlay", 1e9, RECORDS)
    return file.getvalue()


def read(data):
    return DumpReader(BytesIO(data), "the file")


def test_what_is_written_is_read():
    reader = read(dumped())
    assert (list(reader), reader.count, reader.header.network) == (RECORDS, 3, "overlay")


def test_the_documented_example_of_version_1_is_read():
    page = (PROJECT / "docs/reference/dump-file.md").read_text()
    (example,) = re.findall(r"^```json\n(.*?)^```", page, re.M | re.S)
    assert [(each.key, each.value) for each in read(example.encode())] == [
        (b"colour", b"yellow"),
        (b"session", b"Ada"),
    ]


def test_every_cut_and_every_changed_byte_is_refused():
    data = dumped()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(InvalidInput, match="the file"):
                read(damaged)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: data + data, "something follows"),
        (lambda data: data.replace(b"\n", b"\r\n"), "CR LF"),
        (lambda data: data.replace(b'"version":1', b'"version":2'), "has format 2"),
        (lambda data: re.sub(rb'.*"key":"".*\n', b"", data), "checksum"),
        (lambda data: b"key,value\n", "not a file of `overlay dump`"),
    ],
)
def test_a_refusal_names_its_cause(change, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(change(dumped()))
