import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client import generate_latest

from poletrack import SettingsError
from poletrack.core.settings import Config, load_config
from poletrack_services.runtime.metrics import Metrics

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_file_however_it_is_saved(tmp_path, encoding):
    path = tmp_path / "c.toml"
    path.write_text("window = '500µs'\r\nhop = 8\r\nfalse-alarm = 0.5\r\n", encoding)
    analysis = load_config(path, hop="16", window=None).analysis
    assert (analysis.window, analysis.hop, analysis.false_alarm) == ("500µs", 16, 0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wokers = 2", "'wokers': did you mean 'workers'"),
        ("workers = -1", "workers = -1"),
        ("ingest = 'localhost:1'", "ingest = .* tcp://HOST:PORT"),
        ("metrics = '9100'", "a host and a port"),
        ("retain_size = 'lots'", "retain_size"),
        ("key = 'k'", "'key' and 'clients' go together"),
        ("ingest = 'ipc://a'\npublish = 'ipc://a'", "change one"),
        (
            "[[gnuradio]]\nstream = 's'\nrate = 1\naddress = 'ipc://a'",
            "'gnuradio.0.tags' is missing",
        ),
        ("false_alarm = 0.1\nfalse-alarm = 0.2", "twice"),
        ("window = 20ms", "not valid TOML.*line 1"),
        ("# \udcb5", "save it as UTF-8"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text, errors="surrogateescape")
    with pytest.raises(SettingsError, match=cause):
        load_config(tmp_path / "c.toml")


def test_the_commented_config_is_valid_with_everything_switched_on(tmp_path):
    text = (ROOT / "configs" / "service.toml").read_text()
    assert not load_config(ROOT / "configs" / "service.toml").sources
    lines = (
        line if line.startswith("# ") else line.removeprefix("#") for line in text.splitlines()
    )
    (tmp_path / "c.toml").write_text("\n".join(lines))
    assert len(load_config(tmp_path / "c.toml").sources) == 2


def test_every_setting_and_metric_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs/reference").glob("*.md"))
    manual = manual.replace("`[[", "`").replace("`[", "`")
    exposed = generate_latest(Metrics().registry).decode().splitlines()
    metrics = [line.split()[2] for line in exposed if line.startswith("# TYPE poletrack")]
    assert [name for name in [*Config.model_fields, *metrics] if f"`{name}" not in manual] == []


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus")
@pytest.mark.parametrize(
    "arguments",
    [
        ["check", "config", "prometheus.yml"],
        ["test", "rules", str(ROOT / "tests/services/alerts.yml")],
    ],
)
def test_promtool_accepts_the_config_and_the_alerts_fire(arguments):
    subprocess.run(["promtool", *arguments], cwd=ROOT / "configs" / "prometheus", check=True)
