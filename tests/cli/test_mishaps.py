"""What goes wrong around a command does not cost its result."""

import errno
import io
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

import jaxneuro as jn
from jaxneuro.cli import main, outputs

FIT = "fit trials.csv --model biased-random --starts 1 --out fits.csv"


@pytest.fixture(autouse=True)
def _trials(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jn.example_trials().head(120).assign(subject="Łukasz").to_csv("trials.csv", index=False)


def status_of(line):
    with pytest.raises(SystemExit) as ended:
        main(line.split())
    return ended.value.code


def test_a_name_that_the_console_cannot_show_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), encoding="cp1252"))
    assert status_of(FIT) == 0
    assert b"\\u0141ukasz" in shown.getvalue()
    assert pd.read_csv("fits.csv")["subject"].tolist() == ["Łukasz"]


@pytest.mark.parametrize(("number", "status"), [(errno.ENOSPC, 2), (errno.EPIPE, 0)])
def test_a_console_that_fails_does_not_stop_the_work(number, status, monkeypatch):
    class Failing(io.StringIO):
        def write(self, _):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Failing())
    assert status_of(FIT) == status
    assert len(pd.read_csv("fits.csv")) == 1


def test_a_file_that_fails_goes_to_another_disk_and_the_others_are_written(command, tmp_path, monkeypatch):
    def replace(source, target, plain=os.replace):
        if target == tmp_path / "fits.csv":
            raise OSError(errno.ENOSPC, "No space left on device")
        plain(source, target)

    (tmp_path / "fits.csv").write_text("older")
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(outputs, "_other_disks", lambda: [tmp_path / "trials.csv" / "impossible", tmp_path / "home"])
    status, shown, errors = command(f"{FIT} --regressors values.csv")
    assert (status, re.findall("Wrote (.*)", shown)) == (2, ["values.csv"])
    rescued = re.search("Cannot write fits.csv: No space left on device. It is in (.*) instead", errors)[1]
    assert pd.read_csv(rescued)["subject"].tolist() == ["Łukasz"]
    assert (tmp_path / "fits.csv").read_text() == "older"


def test_a_run_that_its_disk_cannot_take_is_refused_and_the_chunk_is_passed_on(command, monkeypatch):
    assert "chunk must be at least 1" in command("simulate wong-wang --trials 2 --chunk 0")[2]
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Disk", (), {"total": 10**9, "free": 100}))
    assert "whose disk has" in command("simulate wong-wang --trials 2 --out run.nc")[2]


def test_a_cut_entry_in_the_cache_of_compiled_code_is_replaced(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def errors():
        line = [sys.executable, "-m", "jaxneuro", *FIT.split()]
        return subprocess.run(line, env=os.environ | settings, capture_output=True, check=True).stderr

    errors()
    entries = list(tmp_path.glob("*-cache"))
    for entry in entries:
        os.truncate(entry, 100)
    assert b"cache" not in errors().lower()
    assert min(entry.stat().st_size for entry in entries) > 100
