import pytest

from overlay import InvalidInput, api_token, read_secret_file
from overlay.security.secret import admission_key


def test_a_token_depends_on_the_secret_and_the_network_and_is_not_the_admission_key():
    tokens = {api_token("a"), api_token("b"), api_token("a", "other")}
    assert len(tokens | {admission_key("a", "overlay").hex()}) == 4


def test_one_secret_spelt_in_several_ways():
    assert api_token("caf\u00e9") == api_token("cafe\u0301\n") == api_token("café".encode())
    assert api_token("a", "caf\u00e9") == api_token("a", "cafe\u0301")


@pytest.mark.parametrize("secret", ["", " \n", b"", 5])
def test_an_empty_secret_is_not_taken_for_none(secret):
    with pytest.raises(InvalidInput, match="secret"):
        api_token(secret)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("text", ["sé cret", "sé cret\r\n", "\n  sé cret \n\n"])
def test_secret_files_as_editors_save_them(tmp_path, encoding, text):
    (tmp_path / "secret").write_bytes(text.encode(encoding))
    assert read_secret_file(tmp_path / "secret") == "sé cret"


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (None, "No such file"),
        (b"\n", "one line, not 0"),
        (b"# title\nhunter2\n", "one line, not 2"),
        ("hunter2é".encode("cp1252"), "not UTF-8"),
        ("hunter2".encode("utf-16-le"), "not UTF-8"),
    ],
)
def test_an_unusable_secret_file_is_named_and_not_quoted(tmp_path, contents, cause):
    path = tmp_path / "secret"
    if contents is not None:
        path.write_bytes(contents)
    with pytest.raises(InvalidInput, match=cause) as caught:
        read_secret_file(path)
    assert str(path) in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize(("mode", "warns"), [(0o600, False), (0o644, True)])
def test_a_secret_file_that_everyone_can_read_draws_a_warning(tmp_path, caplog, mode, warns):
    path = tmp_path / "secret"
    path.write_text("hunter2")
    path.chmod(mode)
    read_secret_file(path)
    assert ("every user" in caplog.text) == warns
