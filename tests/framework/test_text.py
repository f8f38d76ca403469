import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from epochfit.plugin import InputError
from epochfit.text import decode_text, read_toml

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@seeded
@given(
    table=st.dictionaries(
        st.text("abc_", min_size=1), st.integers(-99, 99) | st.text('a é€\\"#'), min_size=1
    ),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_encoding_and_newline_give_the_same_table(tmp_path, table, encoding, newline):
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]
    (tmp_path / "c.toml").write_bytes(newline.join(["# für", *lines]).encode(encoding))
    assert read_toml(tmp_path / "c.toml") == table


@seeded
@given(st.binary(max_size=30) | st.text('a=[]{}"\n1.,\\', max_size=30).map(str.encode))
def test_any_bytes_are_read_or_refused_by_name(tmp_path, raw):
    (tmp_path / "c.toml").write_bytes(raw)
    try:
        assert isinstance(read_toml(tmp_path / "c.toml"), dict)
    except InputError as error:
        assert "c.toml" in str(error)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("a = “b”", "straight quotes"),
        ('a = "C:\\Users\\me"', "single quotes"),
        ("a = 0,5", "with a point"),
        ("a = False", "lower case"),
        ("a = sources.csv", 'in "quotes"'),
        ("a\xa0= 1", "non-breaking"),
    ],
)
def test_usual_slips_get_their_cure(tmp_path, line, cure):
    (tmp_path / "c.toml").write_text(f"seed = 1\n{line}\nb = 2\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        read_toml(tmp_path / "c.toml")


def test_what_is_not_a_text_file(tmp_path):
    (tmp_path / "binary").write_bytes(b"abc\n\x01\x02")
    (tmp_path / "deep").write_text("a = " + "[" * 5000)
    for name, message in [("", "not a file"), ("absent", "no such"), ("binary", "line 2")]:
        with pytest.raises(InputError, match=message):
            decode_text(tmp_path / name)
    with pytest.raises(InputError, match="nested"):
        read_toml(tmp_path / "deep")


def test_a_stray_byte_leaves_the_rest_of_utf8_alone(tmp_path):
    (tmp_path / "a").write_bytes("Пуно é ".encode() + b"\xeb")
    assert decode_text(str(tmp_path / "a")) == "Пуно é ë"
