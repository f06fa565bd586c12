import pytest

from gadgets.cli.app import main
from gadgets.cli.install_gadgetron import SHIPPED_CHAINS


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "share" / "gadgetron").mkdir(parents=True)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "gadgetron").touch(0o755)
    monkeypatch.delenv("GADGETRON_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "nowhere"))
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("way", ["argument", "GADGETRON_HOME", "PATH"])
def test_the_chains_are_copied(home, monkeypatch, way):
    if way != "argument":
        monkeypatch.setenv(way, str(home / "bin" if way == "PATH" else home))
    assert main(["install-gadgetron", *[str(home)] * (way == "argument")]) == 0
    installed = contents(home / "share/gadgetron/config")
    assert len(installed) == 4
    assert installed == contents(SHIPPED_CHAINS)


def test_an_edited_chain_is_replaced_only_when_asked(home):
    command, chain = ["install-gadgetron", str(home)], home / "share/gadgetron/config/nrmc_nonrigid.xml"
    assert main(command) == main(command) == 0
    chain.write_text("mine")
    assert main(command) == 2
    assert chain.read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    assert contents(chain.parent) == contents(SHIPPED_CHAINS)


def test_without_a_gadgetron_nothing_is_written(home, capsys):
    assert main(["install-gadgetron"]) == 2
    assert "no gadgetron on PATH" in capsys.readouterr().err
    assert main(["install-gadgetron", str(home / "bin")]) == 2
    assert "no share/gadgetron" in capsys.readouterr().err
    assert not (home / "bin" / "share").exists()
