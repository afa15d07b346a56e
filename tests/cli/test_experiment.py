import pytest


def test_multi_label_data_gives_a_table_and_a_plot(potec, tmp_path):
    (tmp_path / "data.txt").write_text("".join(f"{n % 7},{n % 3} {n % 7}:1 {7 + n % 5}:0.5\n" for n in range(200)))
    flags = ["--data", "data.txt", "--seeds", 1, "--no-search", "--method", "potec-plain", "--method", "regression"]
    table = potec("experiment", "labels", *flags).stdout
    assert all(line in table for line in ("potec-plain, lipschitz", "potec-plain, agglomerative", "regression"))
    assert (tmp_path / "experiment" / "labels.png").exists()
    assert not (tmp_path / "potec.db").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["row"], "Choose from: rows"), (["labels"], "--data"), (["--method", "ips"], "Choose from: potec-plain")],
)
def test_a_wrong_request_is_explained_before_any_work(potec, tmp_path, arguments, message):
    done = potec("experiment", *arguments, check=False)
    assert done.returncode
    assert message in done.stderr
    assert not (tmp_path / "experiment").exists()
