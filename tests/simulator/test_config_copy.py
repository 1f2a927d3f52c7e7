import textwrap

import pytest

from gateway.config import load_config
from gateway.simulator.config_copy import write_copy
from gateway.simulator.simulated_plant import simulate_plant

PLANT = """
buses: {b: {serial: /dev/ttyABSENT0}}
devices: {d: {bus: b, tags: {t: {address: 0}}}}
"""


async def copied(folder, text):
    """The copy, its text, the configuration that it gives, and the simulated plant."""
    path = folder / "site.yaml"
    path.write_text(textwrap.dedent(text))
    async with simulate_plant(load_config(path).devices) as plant:
        copy = write_copy(path, plant)
        return copy, copy.path.read_text(), load_config(copy.path), plant


async def test_each_bus_leads_to_where_it_is_served(tmp_path):
    _, _, config, plant = await copied(
        tmp_path,
        """
        definitions: [&line {Serial: /dev/ttyABSENT0, baud: 1200}, &pump {t: {address: 0}}]
        Buses:
          real:  *line
          free:  {<<: *line, Serial: tty}
          plc:   {tcp: 192.0.2.10}
          again: {tcp: "192.0.2.10:502"}
        devices:
          a: {bus: real, tags: *pump}
          b: {bus: free, tags: *pump}
          c: {bus: plc, tags: *pump}
          d: {bus: again, unit_id: 2, tags: *pump}
        """,
    )
    served = {bus.name: it.port for bus, it in plant.buses.items()}
    assert {it.bus.name: it.bus.port for it in config.devices.values()} == served
    assert served["free"].path == str(tmp_path / "tty")


async def test_relative_paths_and_variables_still_work(tmp_path, monkeypatch):
    (tmp_path / "pump.yaml").write_text("tags: {flow: {address: 5}}")
    (tmp_path / "password").write_text("from-a-file")
    monkeypatch.setenv("MODEL", "pump.yaml")
    monkeypatch.setenv("ACCOUNT", "operator")
    _, text, config, _ = await copied(
        tmp_path,
        """
        mqtt: {username: "${ACCOUNT}", password_file: password}
        buses: {b: {serial: /dev/ttyABSENT0}}
        devices: {d: {bus: b, profile: "${MODEL}", tags: {mode: {address: 6, enum: {0: off}}}}}
        """,
    )
    assert "operator" not in text
    assert config.mqtt.username == "operator"
    assert config.mqtt.password.get_secret_value() == "from-a-file"
    assert config.devices["d"].tags == load_config(tmp_path / "site.yaml").devices["d"].tags


async def test_simulated_data_stays_out_of_the_real_spool(tmp_path):
    _, _, config, plant = await copied(tmp_path, f"gateway: {{state_dir: state}}{PLANT}")
    assert config.state_dir.parent == plant.folder


@pytest.mark.parametrize(
    ("head", "spelt_out"),
    [
        ("mqtt: {username: u, password: s3cret}", True),
        ("mqtt: {username: u, Password: '${UNSET:-s3cret}'}", True),
        ("mqtt: {url: 'mqtt://u:s3cret@127.0.0.1:1'}", True),
        ("mqtt: {url: '${UNSET:-mqtt://u:s3cret@127.0.0.1:1}'}", True),
        ("definitions: [&p s3cret]\nmqtt: {username: u, password: *p}  # was s3cret", True),
        ("mqtt: {username: u, password: '${SECRET}'}", False),
        ("mqtt: {url: 'mqtt://u:${SECRET}@127.0.0.1:1'}", False),
    ],
)
async def test_no_password_is_written_out(tmp_path, monkeypatch, head, spelt_out):
    monkeypatch.setenv("MQTT_PASSWORD" if spelt_out else "SECRET", "s3cret")
    copy, text, config, _ = await copied(tmp_path, head + PLANT)
    assert "s3cret" not in text
    assert copy.needs_password == spelt_out
    assert config.mqtt.login(config.mqtt.urls[0]) == ("u", "s3cret")
