import pytest

from dsrf.store.atomic import replacing_output


@pytest.mark.parametrize("name", ["big.npy", "rows [2].csv"])
def test_writing_an_output_removes_what_a_killed_writer_left_of_it_alone(tmp_path, name):
    (tmp_path / f".{name}.0123abcd.partial").write_bytes(b"half")
    (tmp_path / f".{name}.k_9x2m1q.partial" / "parts").mkdir(parents=True)
    (other := tmp_path / f".{name}.old.0123abcd.partial").write_bytes(b"another output's")
    with replacing_output(tmp_path / name) as temporary:
        temporary.write_bytes(b"whole")
    assert set(tmp_path.iterdir()) == {tmp_path / name, other}
