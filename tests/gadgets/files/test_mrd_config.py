import json

import pytest

from gadgets.cli.install_gadgetron import SHIPPED_CHAINS
from gadgets.files.settings.chain_xml import is_gadgetron_external_config
from gadgets.files.settings.load import settings_from_name, settings_from_text
from gadgets.mrd.text import parse_xml
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import PRESETS, SETTINGS, Settings

BASE = Settings(device="cpu", trajectory_file="cones.npy", bins=5, motion="none")
LOCAL = [name for name, setting in SETTINGS.items() if setting.local]


def inner(**properties):
    elements = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    return f"<configuration>{elements}</configuration>".encode()


def chain(*externals):
    return b"<configuration><stream><external>%b</external></stream></configuration>" % b"</external><external>".join(
        externals
    )


def parameters(**values):
    return json.dumps({"version": "1.1.0", "parameters": values}).encode() + b"\0"


@pytest.mark.parametrize("suffix", ["", "_connect"])
@pytest.mark.parametrize("motion", ["nonrigid", "translation"])
def test_a_shipped_chain_means_the_same_by_name_and_by_text(motion, suffix):
    path = SHIPPED_CHAINS / f"nrmc_{motion}{suffix}.xml"
    text, expected = path.read_bytes(), BASE.updated({"motion": motion})
    assert settings_from_name(path.name, BASE, Journal()) == settings_from_text(text, BASE, remote=True) == expected
    assert not is_gadgetron_external_config(text)
    assert "WaveformReader" in [each.text for each in parse_xml(text, "chain").iterfind("readers/reader/classname")]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_changes_only_what_it_names(preset):
    expected = BASE.updated(PRESETS[preset])
    assert settings_from_name(f" {preset.upper()}", BASE, Journal()) == expected
    assert settings_from_text(inner(preset=preset), BASE, remote=True) == expected
    assert settings_from_text(parameters(config=preset), BASE) == expected


def test_an_unknown_name_is_warned_of_and_never_opened(tmp_path):
    path = tmp_path / "mine.xml"
    path.write_bytes(inner(bins=2))
    journal = Journal()
    assert settings_from_name(str(path), BASE, journal) == BASE
    assert "changes no setting" in journal.warnings[0]["message"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("yes", ["True", " true ", "1"])
def test_xml_as_people_type_it(encoding, yes):
    text = f"""
        <configuration>
          <property name=" Self_iNAV_series " value="{yes}"/>
          <property><name>iterations</name><value>
            7 </value></property>
          <property name="preset" value=" Fast"/>
        </configuration>""".encode(encoding)
    assert is_gadgetron_external_config(text)
    expected = BASE.updated(PRESETS["fast"] | {"self_inav_series": True, "iterations": 7})
    assert settings_from_text(text, BASE, remote=True) == expected


def test_an_external_gadget_without_a_configuration():
    text = b'<?xml version="1.0"?>\n'
    assert is_gadgetron_external_config(text)
    assert settings_from_text(text, BASE, remote=True) == BASE


@pytest.mark.parametrize("text", [b"", b"{}", b"<gadgetronStreamConfiguration/>"])
def test_other_text_is_not_from_gadgetron(text):
    assert not is_gadgetron_external_config(text)


def test_properties_of_other_gadgets_are_not_ours():
    other = b'<execute name="other"/>' + inner(colour="red")
    assert settings_from_text(chain(other, b"<connect/>" + inner(bins=2)), BASE, remote=False).bins == 2
    assert settings_from_text(chain(other), BASE, remote=True) == BASE
    with pytest.raises(InputError, match="no <external> gadget for nrmc"):
        settings_from_text(chain(other), BASE, remote=False)


def test_a_misplaced_property_in_a_file_is_not_passed_over():
    with pytest.raises(InputError, match="outside its <configuration>"):
        settings_from_text(chain(b'<connect/><property name="bins" value="3"/>'), BASE, remote=False)


@pytest.mark.parametrize("name", LOCAL)
def test_only_a_local_file_sets_local_settings(name):
    value = SETTINGS[name].default
    assert getattr(settings_from_text(inner(**{name: value}), BASE, remote=False), name) == value
    with pytest.raises(InputError, match="not accepted over the network"):
        settings_from_text(inner(**{name: value}), BASE, remote=True)
    with pytest.raises(InputError, match="not accepted over the network"):
        settings_from_text(parameters(**{name.replace("_", "").upper(): "cpu"}), BASE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (inner(binz=3), "Did you mean bins"),
        (inner(bins=99), "from 1 to"),
        (inner(preset="best"), "no preset"),
        (b"<configuration><bins>3</bins></configuration>", "<property"),
        (b"<configuration>", "not well-formed"),
        (b'<!DOCTYPE c [<!ENTITY e "3">]>' + inner(bins="&e;"), "entities"),
        (chain(b"<connect/>", b"<connect/>"), "several"),
    ],
)
def test_bad_xml_names_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        settings_from_text(text, BASE, remote=True)


def test_json_as_a_scanner_sends_it(caplog):
    text = parameters(
        iterations=6.0, config="fast", selfInavSeries="True", preview=False, heartcentremm=[1, 2, 3], bins="", extra=1
    )
    changes = {"iterations": 6, "self_inav_series": True, "preview": False, "heart_centre_mm": (1, 2, 3)}
    assert settings_from_text(text, BASE) == BASE.updated(PRESETS["fast"] | changes)
    assert "['extra']" in caplog.text


@pytest.mark.parametrize("text", [b"{", b"[]", b'{"parameters": 1}', b"[" * 5000, parameters(bins="many")], ids=len)
def test_bad_json_is_an_input_error(text):
    with pytest.raises(InputError):
        settings_from_text(text, BASE)
